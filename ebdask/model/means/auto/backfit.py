"""Random effects of levels for a large table, by backfitting on every row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.base.arrays import Additive, Floats, Integers, Mask, Sized
from ebdask.model.means.auto.random_effects import Factor, LevelEffects
from ebdask.model.means.protocol import Partitioned
from ebdask.model.numerics.smooth import Examples

#: Each sweep is a pass for every factor. Crossed factors are nearly independent, so few are needed.
MOST_SWEEPS = 3
#: A step that changes the effects by this share of the mean squared residual changes nothing.
SETTLED = 1e-4
#: The penalty's likelihood pools levels whose weights agree to about this share.
WEIGHT_RESOLUTION = 0.002


@dataclass(frozen=True)
class Residuals(Sized):
    """A partition as each model sees it, with a row for each model."""

    values: Floats
    weights: Floats
    fold: Integers
    #: A row for each factor.
    codes: Integers


@dataclass(frozen=True)
class FittedLevels:
    effects: LevelEffects
    #: For each factor and level: its total weight plus its penalty.
    precisions: tuple[Floats, ...]

    def leave_one_out(self, examples: Examples, residual: Floats, weight: Floats) -> Floats:
        """The summed effects as they would be had each row not taken part.

        A row of leverage h moves its level's effect by h/(1 − h) times its residual.
        """
        total = self.effects.predict(examples)
        leverage = weight / LevelEffects(self.effects.factors, self.precisions).each(examples)
        return np.asarray(
            total - (leverage / (1 - leverage.clip(0, 0.99))).sum(0) * (residual - total)
        )


NO_LEVELS = FittedLevels(LevelEffects((), ()), ())


@dataclass(frozen=True)
class _LevelSums(Additive, Sized):
    """As `sum_by_level` gives them."""

    by_level: Floats
    overall: Floats


def backfit_levels(
    residuals: Partitioned[Residuals], factors: Sequence[Factor], models: Integers, trains: Mask
) -> list[FittedLevels]:
    """Update one factor at a time, for all fits at once. The input is read only once.

    Each fit has its model's residuals, in the folds that its column of `trains` marks.
    """
    starts = np.cumsum([0, *(factor.size + 1 for factor in factors)])
    spans = list(map(slice, starts[:-1], starts[1:]))
    effects, precisions = np.zeros((2, starts[-1], len(models)), np.float32)
    if len(factors) > 1:
        residuals = residuals.keep()
    settled, is_going = np.zeros(len(models), int), np.ones(len(models), bool)
    for step, factor in enumerate(list(range(len(factors))) * MOST_SWEEPS):
        # Once all the other factors have stayed as they were, so would this one. Each fit stops on
        # its own, or it would depend on the estimates of the folds that it serves.
        is_going &= (step < len(factors)) | (settled < len(factors) - 1)
        if not is_going.any():
            break
        summaries = residuals.map(_sum_levels, factor, effects.copy(), starts, models, trains)
        [sums] = summaries.merged(_LevelSums.merge, fan_in=4).collect()
        for fit in np.flatnonzero(is_going):
            span, (weights, totals) = spans[factor], sums.by_level[:, fit].T
            squares, rows = sums.overall[:, fit]
            precisions[span, fit] = weights + _penalty(weights, totals, squares, rows)
            move = totals / precisions[span, fit] - effects[span, fit]
            settled[fit] = settled[fit] + 1 if weights @ move**2 < SETTLED * squares else 0
            effects[span, fit] += move
    return [
        FittedLevels(
            LevelEffects(tuple(factors), tuple(effects[span, fit].copy() for span in spans)),
            tuple(precisions[span, fit].copy() for span in spans),
        )
        for fit in range(len(models))
    ]


def _sum_levels(
    rows: Residuals, factor: int, effects: Floats, starts: Integers, models: Integers, trains: Mask
) -> _LevelSums:
    from ebdask.model.kernels.levels import sum_by_level

    by_level, overall = sum_by_level(
        rows.values, rows.weights, rows.fold, rows.codes, factor, effects, starts, models, trains
    )
    return _LevelSums(by_level.astype(np.float32), overall)


def _penalty(weights: Floats, totals: Floats, squares: float, rows: float) -> float:
    """The ratio of noise to level variance that has the greatest likelihood, in a one-way model.

    Each level's effect is then its Σwr/(Σw + penalty), the best linear unbiased predictor.
    """
    met = weights > 0
    weights, totals = weights[met].astype(np.float64), totals[met].astype(np.float64)
    pool = (np.log(weights / weights.min()) / WEIGHT_RESOLUTION).astype(np.intp)
    used = np.flatnonzero(counts := np.bincount(pool))
    typical = np.bincount(pool, weights)[used] / counts[used]
    explained = np.bincount(pool, totals**2 / weights)[used]

    def deviance(log_penalty: float) -> float:
        penalty = np.exp(log_penalty)
        left = max(squares - explained @ (typical / (typical + penalty)), 1e-6 * squares, 1e-300)
        return float(rows * np.log(left) + counts[used] @ np.log1p(typical / penalty))

    centre = np.log(weights.sum() / rows)
    found = minimize_scalar(deviance, bounds=(centre - 7, centre + 14), options={"xatol": 0.02})
    return float(np.exp(found.x))
