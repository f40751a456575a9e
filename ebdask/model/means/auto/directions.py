"""The few directions of an embedding along which effects change, as further covariates.

Curves and trees take one number at a time, and no single number of an embedding says much. So they
also get the direction of the linear fit, and those in which its residuals bend most: the principal
Hessian directions of Li (1992).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ebdask.base.arrays import Floats, Integers, batches
from ebdask.model.numerics.ridge import Gram, fit_ridge, solve_ridge, sums_without_each

#: Training rows are in so many parts, and each part's directions come from the others.
PARTS = 5
#: Bends are sought among so many principal components, and so many are kept at most.
COMPONENTS, MOST_BENDS = 64, 4
#: Noise alone gives eigenvalues of up to 2·√(components/rows). A bend must be this far beyond.
CHANCE_MARGIN = 1.3
LEAST_ROWS = 200
#: Rows that are in float64 at a time.
WIDE_BATCH = 2048


@dataclass(frozen=True)
class Directions:
    columns: tuple[int, ...]
    #: By part, direction and column. The last part is from all rows, and serves new ones.
    loadings: Floats

    def project(self, numbers: Floats, inner_part: Integers | None) -> Floats:
        """Given their parts, rows are projected as if they had not trained."""
        values = _block(numbers, self.columns)
        if inner_part is None:
            return _product(self.loadings[-1], values)
        return np.asarray(
            _product(self.loadings, values)[inner_part % PARTS, :, np.arange(len(inner_part))].T
        )


def fit_directions(
    numbers: Floats, columns: tuple[int, ...], y: Floats, weight: Floats, inner_part: Integers
) -> Directions | None:
    """`y` is less what the other covariates explain."""
    parts = inner_part % PARTS == np.arange(PARTS)[:, None]
    if len(y) < LEAST_ROWS or not parts.any(axis=1).all():
        return None
    values = _block(numbers, columns)

    def gram(among: Floats) -> Gram:
        """A wide embedding's design, and even its Gram matrices, are too large to keep."""
        pieces = map(np.flatnonzero(among).__getitem__, batches(int(among.sum()), WIDE_BATCH))
        return Gram.merge(
            Gram.of(np.vstack([np.ones(len(at)), values.take(at, axis=1)]), y[at], weight[at])
            for at in pieces
        )

    whole, groups = gram(np.ones(len(y), bool)), np.minimum(np.arange(len(values) + 1), 1)
    penalties = fit_ridge(whole, groups, np.arange(2))[1].clip(max=1e12)
    without = (solve_ridge(whole.without(gram(part)), penalties) for part in parts)
    slopes = np.array([*without, solve_ridge(whole, penalties)])
    del whole
    fitted = slopes[-1, 0] + _product(slopes[-1, 1:], values)
    bends = _bends(values, weight * (y - fitted), parts)
    loadings = np.concatenate([slopes[:, None, 1:], bends], axis=1)
    sds = _product(loadings[-1], values).std(axis=1)
    return Directions(columns, loadings / np.where(sds > 0, sds, 1)[:, None])


def _bends(values: Floats, scores: Floats, parts: Floats) -> Floats:
    mean = values.mean(axis=1, keepdims=True, dtype=np.float64)
    centred = (values[:, batch] - mean for batch in batches(len(scores), WIDE_BATCH))
    covariance = sum(each @ each.T for each in centred) / (len(scores) - 1)
    largest = max(len(values) - COMPONENTS, 0), len(values) - 1
    variances, axes = eigh(covariance, subset_by_index=largest, overwrite_a=True)
    used = np.flatnonzero(variances > 1e-6 * variances[-1])
    whiten = (axes[:, used] / np.sqrt(variances[used])).T
    white = _product(whiten, values) - whiten @ mean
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
    values = numbers[list(columns)]
    values.clip(-10, 10, out=values)
    values[np.isnan(values)] = 0
    return values


def _product(loadings: Floats, values: Floats) -> Floats:
    """In float64, without a copy of all the values in it."""
    pieces = (values[:, batch] for batch in batches(values.shape[1], WIDE_BATCH))
    return np.concatenate([loadings @ piece.astype(np.float64) for piece in pieces], axis=-1)
