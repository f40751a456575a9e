"""Crossed random effects for columns of many levels, fitted to rows held in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy import sparse

from ebdask.base.arrays import Floats, Integers
from ebdask.model.numerics.smooth import Examples
from ebdask.model.numerics.weights import LEAST_SIGNAL_TO_NOISE
from ebdask.model.prepare.encoder import positions_in
from ebdask.model.rows import FEW_LEVELS

#: Each pair of columns is one more factor in every solve. These are all the pairs of four columns.
MOST_PAIRS = 6
#: Limits on effort. Shrunken effects change little with the last digits of their variances.
VARIANCE_ITERATIONS, SOLVER_ITERATIONS = 12, 40
#: They count as settled once a step changes the mean squared residual by about this share.
SETTLED = 2e-5


@dataclass(frozen=True)
class Factor:
    """The levels of one column, or the combinations of two that were met in training."""

    columns: tuple[int, ...]
    size: int
    combinations: Integers | None = None

    def codes(self, codes: Integers) -> Integers:
        if self.combinations is None:
            return np.asarray(codes[self.columns[0]])
        return positions_in(self.combinations, _combined(codes, self.columns))


@dataclass(frozen=True)
class LevelEffects:
    factors: tuple[Factor, ...]
    #: For each factor, a value for each level and then a last one for the unseen level, −1.
    effects: tuple[Floats, ...]

    def each(self, examples: Examples) -> Floats:
        pairs = zip(self.factors, self.effects, strict=True)
        found = [effects[factor.codes(examples.codes)] for factor, effects in pairs]
        return np.array(found, np.float32).reshape(len(found), len(examples))

    def predict(self, examples: Examples) -> Floats:
        return np.asarray(self.each(examples).sum(axis=0))


def choose_factors(codes: Integers, level_counts: Sequence[int]) -> list[Factor]:
    """Each column of many levels, and pairs of columns whose combinations recur."""
    singles = [Factor((c,), count) for c, count in enumerate(level_counts) if count > FEW_LEVELS]
    met = [len(np.unique(column)) for column in codes]
    pairs = []
    for columns in combinations(np.argsort(met, kind="stable")[:8].tolist(), 2):
        found = np.unique(_combined(codes, columns))
        # A pair must split its columns' levels further, yet not have a level for almost every row.
        if 1.2 * max(met[c] for c in columns) < len(found) < 0.7 * codes.shape[1]:
            pairs.append(Factor(columns, len(found), found))
    return singles + pairs[:MOST_PAIRS]


class MixedModel:
    """Henderson's equations for the factors, solved by conjugate gradients."""

    def __init__(
        self, examples: Examples, factors: Sequence[Factor], prior_variance: float
    ) -> None:
        self.factors, self.prior_variance = tuple(factors), prior_variance
        self._noise_variance = examples.noise_variance
        sizes = [factor.size for factor in factors]
        self._starts = np.cumsum([0, *sizes])
        self._owner = np.repeat(np.arange(len(factors)), sizes)
        places = [f.codes(examples.codes) + s for f, s in zip(factors, self._starts, strict=False)]
        indices = np.array(places, np.int64).T.ravel()
        pointers = np.arange(len(examples) + 1) * len(factors)
        shape = len(examples), int(self._starts[-1])
        self._design = sparse.csr_array((np.ones(len(indices)), indices, pointers), shape=shape)
        self._transposed = self._design.T
        self._level_variances = np.full(
            len(factors), (prior_variance + np.median(self._noise_variance)) / 4
        )

    @property
    def weight(self) -> Floats:
        return 1 / (self.prior_variance + self._noise_variance)

    def estimate_variances(self, residual: Floats, seed: int) -> None:
        """REML by fixed-point steps, with Hutchinson's estimates of the traces."""
        if not self.factors:
            return
        count = int(np.clip(40_000 // len(residual), 1, 8))
        probes = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self._owner), count)).T
        targets = np.vstack([residual, _product(self._design, probes)])
        solution = None
        floor = LEAST_SIGNAL_TO_NOISE * np.median(self._noise_variance)
        for _ in range(VARIANCE_ITERATIONS):
            weight = self.weight
            solution = self._solve(targets, weight[None], solution)
            degrees = np.bincount(self._owner, (probes * solution[1:]).mean(axis=0)).clip(1e-3)
            squared_norms = np.bincount(self._owner, solution[0] ** 2)
            before = self._level_variances
            self._level_variances = np.maximum(squared_norms / degrees, 1e-6 * floor)
            unexplained = residual - self._design @ solution[0]
            ratio = weight @ unexplained**2 / max(len(unexplained) - degrees.sum(), 1)
            self.prior_variance = max(
                self.prior_variance + (ratio - 1) * weight.sum() / (weight @ weight), floor
            )
            # A variance that is off by the share d adds about d² to its effects' squared error.
            if degrees @ np.log(self._level_variances / before) ** 2 < SETTLED * len(residual):
                break

    def effects(self, residuals: Floats, weights: Floats) -> list[LevelEffects]:
        """One fit for each row of `residuals` and `weights`."""
        return [self._split(values) for values in self._solve(residuals, weights, None)]

    def _split(self, values: Floats) -> LevelEffects:
        pieces = np.split(values, self._starts[1:])[:-1]
        return LevelEffects(self.factors, tuple(np.append(p, 0).astype(np.float32) for p in pieces))

    def _solve(self, targets: Floats, weights: Floats, start: Floats | None) -> Floats:
        # SciPy's solver takes one right-hand side; taking all at once shares the sparse products.
        penalty, by_level = (
            1 / self._level_variances[self._owner],
            partial(_product, self._transposed),
        )

        def apply(vectors: Floats) -> Floats:
            return by_level(weights * _product(self._design, vectors)) + penalty * vectors

        def dot(first: Floats, second: Floats) -> Floats:
            return np.asarray(np.vecdot(first, second)[:, None])

        diagonal, right = by_level(weights) + penalty, by_level(weights * targets)
        solution = np.zeros_like(right) if start is None else start.copy()
        remainder = right if start is None else right - apply(start)
        direction = remainder / diagonal
        size, enough = dot(remainder, direction), 1e-6 * dot(right, right / diagonal)
        for _ in range(SOLVER_ITERATIONS):
            if (size <= enough).all():
                break
            applied = apply(direction)
            step = size / (dot(direction, applied) + 1e-300)
            solution += step * direction
            remainder -= step * applied
            scaled = remainder / diagonal
            previous, size = size, dot(remainder, scaled)
            direction *= size / (previous + 1e-300)
            direction += scaled
        return solution


def _product(matrix: sparse.sparray, vectors: Floats) -> Floats:
    """With one vector to a row, in and out."""
    return np.ascontiguousarray((matrix @ vectors.T).T)


def _combined(codes: Integers, columns: Sequence[int]) -> Integers:
    return np.asarray(codes[columns[0]].astype(np.int64) * 2**32 + codes[columns[1]])
