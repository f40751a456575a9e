"""Crossed random effects for columns of many levels, fitted to rows held in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from ebdask.arrays import Floats, Integers, stored
from ebdask.learn.auto.examples import Examples
from ebdask.learn.target import LEAST_EXCESS
from ebdask.prepare.encoder import FEW_LEVELS, positions_in

MOST_PAIRS = 6
VARIANCE_ITERATIONS = 12
SOLVER_ITERATIONS = 40


@stored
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


@stored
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
        if 1.2 * max(met[c] for c in columns) < len(found) < 0.7 * codes.shape[1]:
            pairs.append(Factor(columns, len(found), found))
    return singles + pairs[:MOST_PAIRS]


class MixedModel:
    """Henderson's equations for the factors, solved by conjugate gradients."""

    def __init__(self, examples: Examples, factors: Sequence[Factor], excess: float) -> None:
        self.factors, self.excess = tuple(factors), excess
        self._variance = examples.variance
        sizes = [factor.size for factor in factors]
        self._starts = np.cumsum([0, *sizes])
        self._owner = np.repeat(np.arange(len(factors)), sizes)
        places = [f.codes(examples.codes) + s for f, s in zip(factors, self._starts, strict=False)]
        indices = np.array(places, np.int64).T.ravel()
        pointers = np.arange(len(examples) + 1) * len(factors)
        shape = len(examples), int(self._starts[-1])
        self._design = sparse.csr_array((np.ones(len(indices)), indices, pointers), shape=shape)
        self._spreads = np.full(len(factors), (excess + np.median(self._variance)) / 4)

    @property
    def weight(self) -> Floats:
        return 1 / (self.excess + self._variance)

    def estimate_variances(self, residual: Floats, seed: int) -> None:
        """Restricted maximum likelihood, with traces from random probes."""
        if not self.factors:
            return
        count = int(np.clip(40_000 // len(residual), 1, 8))
        probes = np.random.default_rng(seed).choice([-1.0, 1.0], (len(self._owner), count))
        targets = np.column_stack([residual, self._design @ probes])
        solution = None
        floor = LEAST_EXCESS * np.median(self._variance)
        for _ in range(VARIANCE_ITERATIONS):
            weight = self.weight
            solution = self._solve(targets, weight[:, None], solution)
            freedom = np.bincount(self._owner, (probes * solution[:, 1:]).mean(axis=1)).clip(1e-3)
            size = np.bincount(self._owner, solution[:, 0] ** 2)
            self._spreads = np.maximum(size / freedom, 1e-6 * floor)
            left = residual - self._design @ solution[:, 0]
            ratio = weight @ left**2 / max(len(left) - freedom.sum(), 1)
            self.excess = max(self.excess + (ratio - 1) * weight.sum() / (weight @ weight), floor)

    def effects(self, residuals: Floats, weights: Floats) -> list[LevelEffects]:
        """One fit for each column of `residuals` and `weights`."""
        return [self._split(column) for column in self._solve(residuals, weights, None).T]

    def _split(self, values: Floats) -> LevelEffects:
        pieces = np.split(values, self._starts[1:])[:-1]
        return LevelEffects(self.factors, tuple(np.append(p, 0).astype(np.float32) for p in pieces))

    def _solve(self, targets: Floats, weights: Floats, start: Floats | None) -> Floats:
        # SciPy's solver takes one right-hand side; taking all at once shares the sparse products.
        design, penalty = self._design, 1 / self._spreads[self._owner, None]

        def apply(vectors: Floats) -> Floats:
            return np.asarray(design.T @ (weights * (design @ vectors)) + penalty * vectors)

        diagonal, right = design.T @ weights + penalty, design.T @ (weights * targets)
        solution = np.zeros_like(right) if start is None else start
        gap = right if start is None else right - apply(start)
        direction = gap / diagonal
        size, enough = (gap * direction).sum(axis=0), 1e-6 * (right**2 / diagonal).sum(axis=0)
        for _ in range(SOLVER_ITERATIONS):
            if (size <= enough).all():
                break
            applied = apply(direction)
            step = size / ((direction * applied).sum(axis=0) + 1e-300)
            solution, gap = solution + step * direction, gap - step * applied
            previous, size = size, (gap**2 / diagonal).sum(axis=0)
            direction = gap / diagonal + size / (previous + 1e-300) * direction
        return solution


def _combined(codes: Integers, columns: Sequence[int]) -> Integers:
    return np.asarray(codes[columns[0]].astype(np.int64) * 2**32 + codes[columns[1]])
