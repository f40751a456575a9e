"""Ridge regression whose penalties, one for each group, maximise the marginal likelihood.

The updates are MacKay's (1992). They need only a Gram summary.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dtrtri

from ebdask.arrays import Floats, Integers
from ebdask.learn.gram import Gram

#: Added to the diagonal, as a share of it, to cover the rounding in a float32 Gram matrix.
JITTER = 2e-6
#: A group that uses fewer degrees of freedom than this is dropped.
NEGLIGIBLE = 0.02
ITERATIONS = 20


@dataclass(frozen=True)
class Evidence:
    #: By feature. Infinite for one that was dropped.
    penalties: Floats
    coefficients: Floats
    #: By group: the degrees of freedom used.
    freedom: Floats
    #: The weighted residual variance.
    noise: float


def maximise_evidence(
    gram: Gram, groups: Integers, families: Integers, known_noise: float | None = None
) -> Evidence:
    """Feature 0 is an unpenalised intercept. Groups of one family lean toward one variance."""
    count = len(families)
    variances = np.full(count, max(gram.yy / gram.xx[0, 0], 1e-12) / max(count, 4))
    noise = known_noise or max(gram.yy / gram.rows, 1e-12)
    alive = np.ones(count, bool)
    for iteration in range(ITERATIONS):
        features = np.flatnonzero(alive[groups])
        member, active = groups[features], gram.select(features)
        penalties = np.append(0, noise / variances[member[1:]])
        factor = _factor(active, penalties)
        coefficients = cho_solve(factor, active.xy, check_finite=False)
        inverse_root = np.tril(dtrtri(factor[0], lower=True)[0])
        unsettled = np.einsum("ij,ij->j", inverse_root, inverse_root)
        used = 1 - (penalties + JITTER * np.diag(active.xx)) * unsettled
        freedom = np.bincount(member, used.clip(1e-9), count)
        size = np.bincount(member[1:], coefficients[1:] ** 2, count)
        if known_noise is None:
            squares = max(active.residual_squares(coefficients), 1e-7 * gram.yy, 1e-12)
            noise = squares / max(gram.rows - freedom.sum(), 1)
        updated = _pooled_variances(size, freedom, families)
        settled = np.abs(np.log(updated / variances) * freedom)[1:].sum() < 0.02 * freedom.sum()
        if iteration > 2:
            alive &= (freedom > NEGLIGIBLE) | (updated > variances)
            alive[0] = True
        variances = updated
        if iteration > 4 and settled:
            break
    every_penalty, every_coefficient = np.full(len(groups), np.inf), np.zeros(len(groups))
    every_penalty[features], every_coefficient[features] = penalties, coefficients
    return Evidence(every_penalty, every_coefficient, freedom, noise)


def solve_ridge(gram: Gram, penalties: Floats) -> Floats:
    return np.asarray(cho_solve(_factor(gram, penalties), gram.xy, check_finite=False))


def _factor(gram: Gram, penalties: Floats) -> tuple[Floats, bool]:
    for jitter in (JITTER, 1e-4, 1e-2):
        try:
            ridged = gram.xx + np.diag(penalties + jitter * np.diag(gram.xx) + 1e-300)
            return cho_factor(ridged, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("A Gram matrix is far from positive definite.")


def _pooled_variances(size: Floats, freedom: Floats, families: Integers) -> Floats:
    """Each group's own estimate, drawn toward its family's typical one."""
    own = np.maximum(size, 1e-30) / np.maximum(freedom, 1e-9)
    live = (freedom > 0).astype(float)
    typical = np.bincount(families, live * np.log(own)) / np.bincount(families, live).clip(1)
    return np.maximum((size + 0.3 * np.exp(typical)[families]) / (freedom + 0.3), 1e-30)
