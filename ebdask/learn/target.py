"""A fold's estimates on a scale that learners can work with, and their precision weights."""

from dataclasses import dataclass

import numpy as np

from ebdask.arrays import Floats, Mask, stored
from ebdask.prepare.encoder import Rows

SCALING_ROWS = 50_000
#: A training row this many times farther out than nearly all others is left out.
WILD = 12.0
#: Weights act as if A were at least this share of the typical σ², so no few rows dominate.
LEAST_EXCESS = 0.02


@stored
@dataclass(frozen=True)
class Target:
    centre: float
    scale: float
    #: What `Rows.variance` is multiplied by: p(1−p) for a rate, and otherwise 1.
    noise_unit: float
    #: On the standard scale: the median σ², and the distance that nearly all rows stay within.
    typical_variance: float
    reach: float

    def values(self, rows: Rows) -> Floats:
        return (rows.estimate - self.centre) / self.scale

    def variances(self, rows: Rows) -> Floats:
        """σ² on the standard scale. An exact row counts as a typical one."""
        variance = rows.variance * (self.noise_unit / self.scale**2)
        return np.where((variance > 0) & np.isfinite(variance), variance, self.typical_variance)

    def is_tame(self, rows: Rows) -> Mask:
        return np.abs(self.values(rows)) <= WILD * np.sqrt(self.reach**2 + self.variances(rows))

    def tame(self, rows: Rows) -> Rows:
        is_tame = self.is_tame(rows)
        return rows if is_tame.all() else rows.take(is_tame)

    def restore(self, values: Floats) -> Floats:
        return self.centre + self.scale * values.astype(np.float64)


def fit_target(rows: Rows, is_rate: bool) -> Target:
    estimate, variance = rows.estimate[:SCALING_ROWS], rows.variance[:SCALING_ROWS]
    centre, unit = float(np.median(estimate)), 1.0
    if is_rate:
        trials = 1 / variance
        centre = float((estimate @ trials + 0.5) / (trials.sum() + 1))
        unit = centre * (1 - centre)
    noise = unit * float(np.median(variance[variance > 0])) if variance.any() else 0.0
    distance = np.abs(estimate - centre)
    reach = bulk_reach(distance)
    scale = float(np.sqrt(np.mean(np.minimum(distance, reach) ** 2) + noise)) or 1.0
    # A rate is bounded, so however rare successes are, none is wild.
    return Target(centre, scale, unit, noise / scale**2 or 1e-6, (1 if is_rate else reach) / scale)


def bulk_reach(distance: Floats) -> float:
    """The largest distance once the farthest 2%, or the farthest few, are set aside."""
    set_aside = min(max(len(distance) // 50, 5), len(distance) // 3)
    return float(np.partition(distance, -1 - set_aside)[-1 - set_aside])


def excess_variance(residual: Floats, variance: Floats) -> float:
    """The A that makes residuals of variance A + σ² likeliest, kept above the floor."""
    squared, variance = residual[:SCALING_ROWS] ** 2, variance[:SCALING_ROWS]
    floor = LEAST_EXCESS * float(np.median(variance))
    excess = max(float(np.median(squared)), floor)
    for _ in range(8):
        weight = (excess + variance) ** -2.0
        excess = max(float(weight @ (squared - variance) / weight.sum()), floor)
    return excess


def precision_weights(residual: Floats, variance: Floats) -> Floats:
    return 1 / (excess_variance(residual, variance) + variance)
