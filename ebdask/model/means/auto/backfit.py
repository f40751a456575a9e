"""Random effects from every row of a large table, by mergeable sums for each level."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.base.arrays import Floats, Integers, Sized
from ebdask.model.means.auto.random_effects import Factor, LevelEffects
from ebdask.model.means.protocol import Partitioned
from ebdask.model.numerics.smooth import Examples

#: Each sweep is a pass for every factor. Crossed factors are nearly independent, so few are needed.
SWEEPS = 3


@dataclass(frozen=True)
class FoldResiduals(Sized):
    """A partition as each fold's model sees it: a row for each fold, weight 0 in its own."""

    values: Floats
    weights: Floats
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


@dataclass(frozen=True)
class _LevelSums(Sized):
    """By fold and level: Σw and Σwr. By fold: Σwr² and the rows."""

    weights: Floats
    totals: Floats
    squares: Floats
    rows: Integers

    @staticmethod
    def merge(sums: Sequence["_LevelSums"]) -> "_LevelSums":
        columns = zip(*((s.weights, s.totals, s.squares, s.rows) for s in sums), strict=True)
        return _LevelSums(*(sum(column[1:], column[0]) for column in columns))


def backfit_levels(
    residuals: Partitioned[FoldResiduals], factors: Sequence[Factor], folds: int
) -> list[FittedLevels]:
    """Update one factor at a time, for all folds at once. The input is read only once."""
    effects: list[Floats] = [np.zeros((folds, factor.size + 1), np.float32) for factor in factors]
    precisions: list[Floats] = [np.ones_like(effect) for effect in effects]
    if len(factors) > 1:
        residuals = residuals.keep()
    for _ in range(SWEEPS if len(factors) > 1 else 1):
        for position in range(len(factors)):
            summaries = residuals.map(_sum_levels, position, tuple(effects))
            [sums] = summaries.merged(_LevelSums.merge, fan_in=4).collect()
            penalties = list(map(_penalty, sums.weights, sums.totals, sums.squares, sums.rows))
            precisions[position] = sums.weights + np.array(penalties, np.float32)[:, None]
            effects[position] = sums.totals / precisions[position]
    return [
        FittedLevels(
            LevelEffects(tuple(factors), tuple(effect[fold] for effect in effects)),
            tuple(precision[fold] for precision in precisions),
        )
        for fold in range(folds)
    ]


def _sum_levels(residuals: FoldResiduals, position: int, effects: Sequence[Floats]) -> _LevelSums:
    codes, size = residuals.codes.astype(np.intp), effects[position].shape[1]
    weights, totals = np.empty((2, *effects[position].shape), np.float32)
    squares = np.empty(len(weights))
    for fold, (value, weight) in enumerate(zip(residuals.values, residuals.weights, strict=True)):
        others = (effect[fold][codes[i]] for i, effect in enumerate(effects) if i != position)
        partial = (value - sum(others)).astype(np.float64)
        weights[fold] = np.bincount(codes[position], weight, size)
        totals[fold] = np.bincount(codes[position], weight * partial, size)
        squares[fold] = (weight * partial) @ partial
    return _LevelSums(weights, totals, squares, np.count_nonzero(residuals.weights, axis=1))


def _penalty(weights: Floats, totals: Floats, squares: float, rows: int) -> float:
    """The ratio of noise to level variance that has the greatest likelihood, in a one-way model.

    Each level's effect is then its Σwr/(Σw + penalty), the best linear unbiased predictor.
    """
    met = weights > 0
    weights, explained = weights[met].astype(np.float64), totals[met].astype(np.float64) ** 2

    def deviance(log_penalty: float) -> float:
        penalty = np.exp(log_penalty)
        partial = max(squares - np.sum(explained / (weights + penalty)), 1e-6 * squares, 1e-300)
        return float(rows * np.log(partial) + np.log1p(weights / penalty).sum())

    centre = np.log(weights.sum() / rows)
    found = minimize_scalar(deviance, bounds=(centre - 7, centre + 14), options={"xatol": 0.02})
    return float(np.exp(found.x))
