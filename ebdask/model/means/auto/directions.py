"""The few directions of an embedding along which effects change, as further covariates.

Curves and trees take one number at a time, and no single number of an embedding says much. So they
also get the direction of the linear fit, and those in which its residuals bend most: the principal
Hessian directions of Li (1992).
"""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.numerics.ridge import Gram, fit_ridge, solve_ridge, sums_without_each

#: Training rows are in so many parts, and each part's directions come from the others.
PARTS = 5
#: Bends are sought among so many principal components, and so many are kept at most.
COMPONENTS, MOST_BENDS = 64, 4
#: Noise alone gives eigenvalues of up to 2·√(components/rows). A bend must be this far beyond.
CHANCE_MARGIN = 1.3
LEAST_ROWS = 200


@dataclass(frozen=True)
class Directions:
    columns: tuple[int, ...]
    #: By part, direction and column. The last part is from all rows, and serves new ones.
    loadings: Floats

    def project(self, numbers: Floats, inner_part: Integers | None) -> Floats:
        """Given their parts, rows are projected as if they had not trained."""
        values = _block(numbers, self.columns)
        if inner_part is None:
            return np.asarray(self.loadings[-1] @ values)
        return np.asarray(
            (self.loadings @ values)[inner_part % PARTS, :, np.arange(len(inner_part))].T
        )


def fit_directions(
    numbers: Floats, columns: tuple[int, ...], y: Floats, weight: Floats, inner_part: Integers
) -> Directions | None:
    """`y` is less what the other covariates explain."""
    parts = inner_part % PARTS == np.arange(PARTS)[:, None]
    if len(y) < LEAST_ROWS or not parts.any(axis=1).all():
        return None
    values = _block(numbers, columns)
    design = np.vstack([np.ones(len(y)), values])
    grams = sums_without_each([Gram.of(design[:, part], y[part], weight[part]) for part in parts])
    groups = np.minimum(np.arange(len(design)), 1)
    penalties = fit_ridge(grams[-1], groups, np.arange(2))[1].clip(max=1e12)
    slopes = np.array([solve_ridge(gram, penalties) for gram in grams])
    bends = _bends(values, weight * (y - slopes[-1] @ design), parts)
    loadings = np.concatenate([slopes[:, None, 1:], bends], axis=1)
    sds = (loadings[-1] @ values).std(axis=1)
    return Directions(columns, loadings / np.where(sds > 0, sds, 1)[:, None])


def _bends(values: Floats, scores: Floats, parts: Floats) -> Floats:
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values)))
    used = np.flatnonzero(variances > 1e-6 * variances[-1])[-COMPONENTS:]
    whiten = (axes[:, used] / np.sqrt(variances[used])).T
    white = whiten @ (values - values.mean(axis=1, keepdims=True))
    scores = (scores - scores.mean()) / (scores.std() or 1)
    hessians = sums_without_each([(white[:, p] * scores[p]) @ white[:, p].T for p in parts])
    sizes = np.abs(np.linalg.eigvalsh(hessians[-1]))
    count = min(np.sum(sizes > CHANCE_MARGIN * 2 * np.sqrt(len(used) * len(scores))), MOST_BENDS)
    found = []
    for sizes, vectors in map(np.linalg.eigh, hessians):
        found.append(vectors[:, np.argsort(-np.abs(sizes))[:count]].T)
    # Each part's own are turned to match those from all rows.
    return np.array([found[-1] @ own.T @ own @ whiten for own in found])


def _block(numbers: Floats, columns: tuple[int, ...]) -> Floats:
    """A missing value counts as the median, and a stray one as far out."""
    return np.nan_to_num(numbers[list(columns)]).clip(-10, 10).astype(np.float64)
