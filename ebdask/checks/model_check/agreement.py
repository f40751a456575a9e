"""Whether rows agree more closely than independent noise allows.

The difference of two estimates, over its standard error, has a variance of at least 1 whatever the
effects. Each way of pairing rows is tried: within levels, as neighbours, and as total and parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from ebdask.base.arrays import Floats, Integers
from ebdask.checks.model_check.rows import CheckedRows, is_level, standardised
from ebdask.model.numerics.scatter import LEAST_SCATTER
from ebdask.model.rows import Observed

#: For all pairings together, if rows do not differ at all. Real differences make it far smaller.
P_VALUE = 0.001
#: Rows far apart must differ this many times as much. If not, every standard error is too large.
LEAST_CONTRAST, TOTALS_CONTRAST = 1.2, 3.0
#: The widths of a Gaussian kernel, whose mean shows a variance and ignores large real differences.
#: A total matches its parts almost exactly, which the narrow one shows among chance pairings.
WIDE, NARROW = 2.0, 0.15
#: A total's size is within this share of its parts' together.
SIZE_TOLERANCE = 0.1
#: The variance of |z| without an effect. Any effect raises it.
FOLDED_VARIANCE = 1 - 2 / np.pi
LEAST_PAIRS = 6


@dataclass(frozen=True)
class Agreement:
    kind: Literal["totals", "level", "number", "neighbours"]
    #: The column whose values the rows share, if any.
    column: str | None
    #: The size of the differences, over what noise alone would cause.
    ratio: float


def find_agreement(checked: CheckedRows, is_symmetric: bool) -> Agreement | None:
    """The likeliest cause: totals, then a level, since that names a group, then any other."""
    checked = checked.as_continuous()
    # Under `symmetric` the signs may have been chosen, as when every estimate is made positive.
    has_signs = not is_symmetric or np.mean(checked.rows.estimate < 0 if len(checked) else 0) > 0.1
    z, found = -ndtri(P_VALUE / (len(checked.probe.names) + 4)), []
    runs = checked.where(checked.probe.is_in_run)
    is_sorted = runs.is_sorted() or checked.scattered().is_sorted()
    for matched, mismatched in _from_totals(runs.rows) if has_signs and not is_sorted else ():
        limit = min(1, _variance(mismatched, NARROW)) / TOTALS_CONTRAST
        if ratio := _closeness(matched, NARROW, limit, z + 1):
            return Agreement("totals", None, ratio)
    for kind, column, rows, order, is_pair in _pairings(checked, runs, is_sorted):
        near = order[:-1][is_pair], order[1:][is_pair]
        far = order[: -(len(order) // 10 + 1)], order[len(order) // 10 + 1 :]
        measures = [_differences] * int(has_signs) + [_in_size] * (column is None or not has_signs)
        for measure in measures if len(near[0]) >= LEAST_PAIRS else ():
            unit = _unit(apart := measure(rows, *far))
            limit = min(LEAST_SCATTER / unit**2, _variance(apart / unit, WIDE) / LEAST_CONTRAST)
            if ratio := _closeness(measure(rows, *near) / unit, WIDE, limit, z):
                found.append(Agreement(kind, column, ratio * unit))
    return min(found, key=lambda each: (each.kind != "level", each.ratio), default=None)


def _pairings(
    checked: CheckedRows, runs: CheckedRows, is_sorted: bool
) -> Iterator[
    tuple[Literal["level", "number", "neighbours"], str | None, Observed, Integers, Integers]
]:
    """Orders of the rows, and which of them make a pair with the next."""
    if not is_sorted:
        yield "neighbours", None, runs.rows, np.arange(len(runs)), np.arange(len(runs) - 1)
    # In a sorted table, the rows of one level must not meet in that order.
    first = np.argsort(checked.probe.group) if is_sorted else np.arange(len(checked))
    for name, values in zip(checked.probe.names, checked.probe.columns, strict=True):
        if len(values) - len(np.unique(values, equal_nan=False)) >= LEAST_PAIRS:
            order = first[np.argsort(values[first], kind="stable")]
            is_pair = np.flatnonzero(values[order][1:] == values[order][:-1])
            yield "level" if is_level(values) else "number", name, checked.rows, order, is_pair


def _differences(rows: Observed, first: Integers, second: Integers) -> Floats:
    return _between(rows.take(first), rows.take(second))


def _between(first: Observed, second: Observed) -> Floats:
    """The root of Cochran's Q for each pair."""
    share = second.dispersion / (first.dispersion + second.dispersion)
    mean, scores = share * first.estimate + (1 - share) * second.estimate, first.noise.normal_scores
    return np.asarray(np.hypot(scores(first, mean), scores(second, mean)))


def _in_size(rows: Observed, first: Integers, second: Integers) -> Floats:
    """Differences in |z|, which show shared noise even if each row's sign is arbitrary."""
    sizes = np.abs(standardised(rows, np.zeros(1)))
    return np.asarray((sizes[first] - sizes[second]) / np.sqrt(2 * FOLDED_VARIANCE))


def _from_totals(rows: Observed) -> Iterator[tuple[Floats, Floats]]:
    """Rows against the rows just before or after them, if those add up to the same size.

    A total is their mean, and then precisions add; or their sum, and then variances do. Each
    comparison is also made with the parts of another row.
    """
    inverse_sizes = rows.noise.inverse_sizes(rows)
    precision = 1 / (rows.dispersion if inverse_sizes is None else inverse_sizes)
    for way in (slice(None), slice(None, None, -1)):
        estimate, variance = rows.estimate[way], rows.noise_variance[way]
        for size, weight in ((precision[way], precision[way]), (variance, np.ones(len(rows)))):
            sizes, sums = (np.append(0, np.cumsum(each)) for each in (size, weight * estimate))
            start = np.searchsorted(sizes, sizes[:-1] - (1 + SIZE_TOLERANCE) * size)
            start = np.minimum(start, np.arange(len(rows)))
            of_parts = sizes[:-1] - sizes[start]
            is_total = (np.arange(len(rows)) - start > 1) & (of_parts > (1 - SIZE_TOLERANCE) * size)
            total = (sums[:-1] - sums[start])[is_total]
            total /= of_parts[is_total] if size is not variance else 1
            own, sd = estimate[is_total], np.sqrt(2 * variance[is_total])
            if len(own) >= LEAST_PAIRS:
                yield (own - total) / sd, (own - np.roll(total, len(own) // 2)) / sd


def _variance(differences: Floats, width: float) -> float:
    """For N(0, v) the kernel's mean is width/√(v + width²)."""
    mean = np.exp(-((differences / width) ** 2) / 2).mean()
    return float(width**2 * (1 / max(mean, 1e-9) ** 2 - 1))


def _unit(differences: Floats) -> float:
    """1, or less if every standard error is too large: the unit that makes the variance 1."""
    unit = 1.0
    for _ in range(8):
        unit = min(unit * max(_variance(differences / unit, WIDE), 1e-4) ** 0.5, 1)
    return unit


def _closeness(differences: Floats, width: float, limit: float, z: float) -> float | None:
    """The differences' size, if its square is under the limit and z standard errors under 1."""
    if len(differences) < LEAST_PAIRS or (variance := _variance(differences, width)) >= limit:
        return None
    found, usual, square = (width / np.sqrt(v + width**2) for v in (variance, 1, 2))
    # Each row is in two pairs, which raises the variance of their mean by up to a half.
    error = np.sqrt(1.5 * (square - usual**2) / len(differences))
    return max(variance, 1e-12) ** 0.5 if found - usual > z * error else None
