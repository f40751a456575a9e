"""Whether rows with one value of a covariate agree more closely than independent noise allows."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ebdask.base.arrays import Integers
from ebdask.model.noise.protocol import StatedErrors
from ebdask.model.numerics.scatter import LEAST_SCATTER, is_low
from ebdask.model.rows import Observed, Rows

#: For all covariates together, if rows do not differ at all. Real differences make it far smaller.
P_VALUE = 0.001
#: All rows must scatter this many times as much. If not, every standard error is too large.
LEAST_CONTRAST = 1.2
#: A few levels with large effects look the same under standard errors that are too large.
LEAST_VALUES = 6
#: Numbers are sorted to find their repeats, so only the first are tried.
MOST_NUMBERS = 50


@dataclass(frozen=True)
class SharedNoise:
    covariate: str
    #: The root mean square of the differences within its values, over what noise alone would cause.
    ratio: float
    is_level: bool


def find_shared_noise(
    covariates: Rows, rows: Observed, stated: StatedErrors, names: list[str], in_sample: bool
) -> SharedNoise | None:
    """The covariate that shows it most, and a level before a number, since that names a group.

    Rows of one fold do not mislead each other, so only values that are in several folds count.
    """
    numbers = len(covariates.numbers)
    columns = [*covariates.numbers[:MOST_NUMBERS], *covariates.codes]
    names = names[: min(numbers, MOST_NUMBERS)] + names[numbers:]
    overall, _ = _scatter_within(rows, stated, np.zeros(len(rows), np.intp))
    limit, z = min(LEAST_SCATTER, overall / LEAST_CONTRAST), -ndtri(P_VALUE / max(len(names), 1))
    found = []
    for name, values in zip(names, columns, strict=True):
        if np.count_nonzero(np.diff(np.sort(values)) == 0) < LEAST_VALUES:
            continue
        _, first, code = np.unique(values, return_index=True, return_inverse=True)
        is_astray = (
            np.arange(len(rows)) != first[code]
            if in_sample
            else rows.fold != rows.fold[first[code]]
        )
        spans_folds = np.bincount(code, is_astray) > 0
        if spans_folds.sum() >= LEAST_VALUES:
            is_tested = spans_folds[code]
            scatter, degrees = _scatter_within(rows.where(is_tested), stated, code[is_tested])
            if is_low(scatter, degrees, limit, z):
                found.append(SharedNoise(name, scatter**0.5, values.dtype.kind == "i"))
    return min(found, key=lambda shared: (not shared.is_level, shared.ratio), default=None)


def _scatter_within(rows: Observed, stated: StatedErrors, code: Integers) -> tuple[float, int]:
    """Cochran's Q about each code's weighted mean for one degree of freedom, and the degrees."""
    weight = rows.noise_variance.min() / rows.noise_variance
    totals = np.bincount(code, weight)
    means = np.bincount(code, weight * rows.estimate) / np.maximum(totals, 1e-300)
    degrees = len(rows) - int(np.count_nonzero(totals))
    squares = np.sum(stated.normal_scores(rows, means[code]) ** 2)
    return float(squares / max(degrees, 1)), degrees
