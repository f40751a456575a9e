"""The shock that all units share in each period, and how uncertain that of a new period is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from ebdask.base.arrays import Floats, Integers

#: Times are grouped into periods if they are more than this, or have too few rows each.
MOST_PERIODS, LEAST_ROWS = 1_000, 5
BACKFITTING_STEPS = 4
#: Before the data, shocks are a random walk, with the weight of so many steps.
RANDOM_WALK_STEPS = 10


@dataclass(frozen=True)
class Periods:
    times: Floats
    #: A time no farther than this from a period's own belongs to it.
    reach: float
    #: By fold and period, from the rows of the other folds.
    shocks: Floats
    #: The share of a shock that is left one step later.
    persistence: float
    #: The usual time between periods. h steps from the nearest, a shock's variance is variance·hᵖ.
    step: float
    variance: float
    power: float

    def at(self, time: Floats, fold: Integers) -> tuple[Floats, Floats]:
        """Each row's shock and, in a period that the fit had no data for, its variance."""
        period = _nearest(self.times, time)
        # A row without a time is taken to be one step from any period.
        steps = np.nan_to_num((np.abs(time - self.times[period]) - self.reach) / self.step, nan=1)
        shock, variance = self.shocks[fold, period] * ~np.isnan(time), np.zeros(len(time))
        new = np.flatnonzero(steps > 0)
        shock[new] *= self.persistence ** np.minimum(steps[new], 1)
        variance[new] = self.variance * np.minimum(steps[new], 1e3) ** self.power
        return shock, variance


def fit_periods(
    unit: Integers,
    time: Floats,
    fold: Integers,
    folds: int,
    expected: Floats,
    residual: Floats,
    weight: Floats,
) -> Periods:
    """For rows with data and a time. Each is `expected` + `residual`, with this precision."""
    times = np.unique(time)
    if len(times) > (most := int(np.clip(len(time) // LEAST_ROWS, 2, MOST_PERIODS))):
        times = np.unique(np.quantile(time, (np.arange(most) + 0.5) / most, method="nearest"))
    period, step = _nearest(times, time), float(np.median(np.diff(times))) if len(times) > 1 else 1

    def by_period(values: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Means that allow for which units each period has, and their precisions."""
        of_periods, of_units = np.bincount(period, weight, len(times)), np.bincount(unit, weight)
        levels: Floats = np.zeros(len(of_units))
        for _ in range(BACKFITTING_STEPS):
            sums = np.bincount(period, weight * (values - levels[unit]), len(times))
            means = sums / np.maximum(of_periods, 1e-300)
            levels = np.bincount(unit, weight * (values - means[period]))
            levels = levels / (of_units + np.median(weight[weight > 0]))
        return means, of_periods

    def shrunk(weight: Floats) -> Floats:
        if not weight.any():
            return np.zeros(len(times))
        means, precision = by_period(residual, weight)
        spread = max(float(precision @ means**2) - np.count_nonzero(precision), 0) / precision.sum()
        return np.asarray(means * spread * precision / (spread * precision + 1))

    shocks = np.array([shrunk(weight * ((fold != k) | (folds == 1))) for k in range(folds)])
    typical = shocks.mean(axis=0)
    persistence = 1 - np.sum(np.diff(typical) ** 2) / (2 * typical @ typical + 1e-300)
    # The covariates may hold the time, and so hide its shocks. The steps are those of the whole.
    levels, _ = by_period(expected + residual - np.average(expected, weights=weight), weight)
    variance, power = _steps(levels, times / step, float(np.median(1 / weight)))
    reach = float(np.abs(time - times[period]).max()) + 1e-6 * step
    return Periods(times, reach, shocks, float(np.clip(persistence, 0, 1)), step, variance, power)


def _steps(levels: Floats, times: Floats, otherwise: float) -> tuple[float, float]:
    """The variance of the next step, widened to Student's 95% interval; and its growth."""
    if (count := len(levels) - 1) == 0:
        return otherwise, 1.0
    one = float(np.mean(np.diff(levels) ** 2 / np.diff(times)))
    power = 1.0
    if count > 1 and one > 0:
        lag = max(count // 4, 2)
        far = np.mean((levels[lag:] - levels[:-lag]) ** 2) / np.mean(np.diff(levels) ** 2)
        seen = np.clip(np.log(far + 1e-300) / np.log(lag), 0, 2)
        power += float(seen - 1) * count / (count + RANDOM_WALK_STEPS)
    return one * float(stdtrit(max(count, 2), 0.975) / ndtri(0.975)) ** 2, power


def _nearest(known: Floats, time: Floats) -> Integers:
    return np.searchsorted((known[1:] + known[:-1]) / 2, time)
