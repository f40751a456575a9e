"""Gram summaries, and ridge regression whose penalties maximise the marginal likelihood.

The updates are MacKay's (1992). They need only a Gram summary.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from ebdask.base.arrays import Additive, Floats, Integers

Summary = TypeVar("Summary")
#: Added to the diagonal, as a share of it, to cover the rounding in a float32 Gram matrix.
JITTER = 2e-6
#: A group that uses fewer degrees of freedom than this, and is still shrinking, is dropped.
NEGLIGIBLE_DEGREES = 0.02
#: The weight, in degrees of freedom, of its family's typical variance on a group's own.
POOLING_DEGREES = 0.3
#: The updates stop once the variances change by this share, weighted by degrees of freedom.
TOLERANCE, MOST_ITERATIONS = 0.02, 20


@dataclass(frozen=True)
class Gram(Additive):
    """XᵀWX, XᵀWy and yᵀWy."""

    xx: Floats
    xy: Floats
    yy: float
    rows: int

    @staticmethod
    def of(design: Floats, y: Floats, weight: Floats) -> "Gram":
        """From a design with one row for each feature, which is overwritten."""
        root = np.sqrt(weight)
        design *= root.astype(design.dtype)
        scaled = y * root
        xx, xy = design @ design.T, design @ scaled.astype(design.dtype)
        return Gram(xx.astype(np.float64), xy.astype(np.float64), float(scaled @ scaled), len(y))

    def without(self, part: "Gram") -> "Gram":
        """Only for sums in float64: in float32 this would lose too much precision."""
        return Gram(self.xx - part.xx, self.xy - part.xy, self.yy - part.yy, self.rows - part.rows)

    def select(self, features: Integers) -> "Gram":
        return Gram(self.xx[np.ix_(features, features)], self.xy[features], self.yy, self.rows)

    def residual_squares(self, coefficients: Floats) -> float:
        return float(self.yy - coefficients @ (2 * self.xy - self.xx @ coefficients))


def sums_without_each(summaries: list[Summary]) -> list[Summary]:
    """The sum without each in turn, and last that of all. Subtracting would lose precision."""
    return [reduce(add, summaries[:i] + summaries[i + 1 :]) for i in range(len(summaries) + 1)]


def fit_ridge(
    gram: Gram,
    groups: Integers,
    families: Integers,
    known_noise: float | None = None,
    free_degrees: float = 0.0,
) -> tuple[Floats, Floats]:
    """Each feature's coefficient and penalty. That of a dropped feature is infinite.

    Feature 0 is an unpenalised intercept. The coefficients β of a group are N(0, τ²), so their
    penalty is noise/τ². Each update sets τ² = |β|²/(the degrees of freedom that the group uses).
    `free_degrees` are taken off those, as James and Stein take off two: few lines then stay whole.
    """
    count = len(families)
    variances = np.full(count, max(gram.yy / gram.xx[0, 0], 1e-12) / max(count, 4))
    noise = known_noise or max(gram.yy / gram.rows, 1e-12)
    is_kept, active = np.ones(count, bool), gram
    for iteration in range(MOST_ITERATIONS):
        features = np.flatnonzero(is_kept[groups])
        member = groups[features]
        if len(features) < len(active.xy):
            active = gram.select(features)
        penalties = np.append(0, noise / variances[member[1:]])
        root = _cholesky(active, penalties)
        coefficients = dpotrs(root, active.xy, lower=True)[0]
        inverse_root = dtrtri(root, lower=True, overwrite_c=True)[0]
        inverse_diagonal = np.einsum("ij,ij->j", inverse_root, inverse_root)
        used = 1 - (penalties + JITTER * np.diag(active.xx)) * inverse_diagonal
        degrees = np.bincount(member, used.clip(1e-9), count)
        squared_norms = np.bincount(member[1:], coefficients[1:] ** 2, count)
        if known_noise is None:
            squares = max(active.residual_squares(coefficients), 1e-7 * gram.yy, 1e-12)
            noise = squares / max(gram.rows - degrees.sum(), 1)
        updated = _pooled_variances(
            squared_norms, np.maximum(degrees - free_degrees, degrees / 20), families
        )
        change = np.abs(np.log(updated / variances) * degrees)[1:].sum()
        # The first few updates still reflect the start, so they neither drop a group nor stop.
        if iteration > 2:
            is_kept &= (degrees > NEGLIGIBLE_DEGREES) | (updated > variances)
            is_kept[0] = True
        variances = updated
        if iteration > 4 and change < TOLERANCE * degrees.sum():
            break
    every_coefficient, every_penalty = np.zeros(len(groups)), np.full(len(groups), np.inf)
    every_coefficient[features], every_penalty[features] = coefficients, penalties
    return every_coefficient, every_penalty


def solve_ridge(gram: Gram, penalties: Floats) -> Floats:
    return np.asarray(dpotrs(_cholesky(gram, penalties), gram.xy, lower=True)[0])


def _cholesky(gram: Gram, penalties: Floats) -> Floats:
    for jitter in (JITTER, 1e-4, 1e-2):
        ridged = gram.xx.copy()
        ridged.flat[:: len(ridged) + 1] += penalties + jitter * np.diag(gram.xx) + 1e-300
        root, failure = dpotrf(ridged.T, lower=True, overwrite_a=True)
        if not failure:
            return np.asarray(root)
    raise np.linalg.LinAlgError("A Gram matrix is far from positive definite.")


def _pooled_variances(squared_norms: Floats, degrees: Floats, families: Integers) -> Floats:
    """Each group's own τ², drawn toward the geometric mean of its family's."""
    own = np.maximum(squared_norms, 1e-30) / np.maximum(degrees, 1e-9)
    live = (degrees > 0).astype(float)
    typical = np.bincount(families, live * np.log(own)) / np.bincount(families, live).clip(1)
    pooled = squared_norms + POOLING_DEGREES * np.exp(typical)[families]
    return np.maximum(pooled / (degrees + POOLING_DEGREES), 1e-30)
