"""Estimators of the prior variance A, when residuals r = Z − m are N(0, A + σ²).

With unequal variances SURE has no finite sufficient statistic. But any sum Σ f(σ²) + Σ g(σ²)·r²
with smooth f and g can be had from a few moments within narrow bins of σ².
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ebdask.base.arrays import Floats, Integers

#: A bin spans 9% in σ². Across it, a polynomial of degree 5 matches f and g to about 1e-8.
BINS_PER_OCTAVE, MOMENTS = 8, 6
_HALF_WIDTH = 2 ** (0.5 / BINS_PER_OCTAVE) - 1
_NODES = np.polynomial.chebyshev.chebpts1(MOMENTS)
_MOMENTS_TO_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_FOLD_SLOTS = 128  # More than the most folds.
#: Fewer noisy rows leave at most one degree of freedom for A.
LEAST_ROWS = 3
#: A fold with fewer would estimate its own A with a standard error of over 70% of A + σ².
LEAST_FOLD_ROWS = 5
#: Values of A that an interval averages over. Each costs one more posterior for every row.
QUANTILES = 8


@dataclass(frozen=True)
class ResidualSummary:
    #: bin × `_FOLD_SLOTS` + fold, for each cell that has rows.
    cells: Integers
    #: By cell: the sums of δʲ and of r²δʲ, where δ in [−1, 1] is σ²'s place within its bin.
    moments: Floats

    @staticmethod
    def of(residual: Floats, variance: Floats, fold: Integers) -> "ResidualSummary":
        """Variances must be positive and finite."""
        if len(variance) == 0:
            return ResidualSummary(np.empty(0, np.int64), np.empty((0, 2, MOMENTS)))
        bins = np.rint(np.log2(variance) * BINS_PER_OCTAVE)
        place = (variance / np.exp2(bins / BINS_PER_OCTAVE) - 1) / _HALF_WIDTH
        cell = bins.astype(np.int64) * _FOLD_SLOTS + fold
        first = cell.min()
        cell -= first
        filled = np.flatnonzero(np.bincount(cell))
        moments = np.empty((len(filled), 2, MOMENTS))
        for kind, term in enumerate([np.ones(len(cell)), residual**2]):
            for power in range(MOMENTS):
                moments[:, kind, power] = np.bincount(cell, term)[filled]
                term *= place
        return ResidualSummary(filled + first, moments)

    @staticmethod
    def merge(summaries: Sequence["ResidualSummary"]) -> "ResidualSummary":
        cells, place = np.unique(np.concatenate([s.cells for s in summaries]), return_inverse=True)
        moments = np.zeros((len(cells), 2, MOMENTS))
        np.add.at(moments, place, np.concatenate([s.moments for s in summaries]))
        return ResidualSummary(cells, moments)

    def quadrature(self, fold: int | None = None) -> "Quadrature":
        """One fold's rows, or all rows, as weights on the Chebyshev nodes of each bin."""
        bins, folds = np.divmod(self.cells, _FOLD_SLOTS)
        chosen = slice(None) if fold is None else folds == fold
        pooled = ResidualSummary.merge([ResidualSummary(bins[chosen], self.moments[chosen])])
        variance = np.exp2(pooled.cells / BINS_PER_OCTAVE)[:, None] * (1 + _HALF_WIDTH * _NODES)
        counts, squares = (pooled.moments @ _MOMENTS_TO_NODES).transpose(1, 0, 2)
        largest = (pooled.moments[:, 1, 0] / pooled.moments[:, 0, 0]).max(initial=0)
        return Quadrature(variance.ravel(), counts.ravel(), squares.ravel(), float(largest))


@dataclass(frozen=True)
class Quadrature:
    """At its nodes, Σ counts·f stands for the rows' Σ f(σ²), and Σ squares·g for Σ g(σ²)·r²."""

    noise_variance: Floats
    counts: Floats
    squares: Floats
    #: The largest mean r² in any bin. No criterion has its minimum far beyond it.
    largest_square: float

    @property
    def rows(self) -> int:
        return round(self.counts.sum())

    def sure(self, prior_variance: Any) -> Any:
        """Stein's unbiased risk estimate at each A: mean(σ² + B²r² − 2Bσ²), B = σ²/(A + σ²)."""
        shrinkage = self.noise_variance / np.add.outer(prior_variance, self.noise_variance)
        noise = self.counts * self.noise_variance
        return (noise.sum() + shrinkage**2 @ self.squares - 2 * shrinkage @ noise) / self.rows

    def deviance(self, prior_variance: Any) -> Any:
        """Minus twice the Gaussian log-likelihood, Σ log(A + σ²) + r²/(A + σ²), for each A."""
        total = np.add.outer(prior_variance, self.noise_variance)
        return np.log(total) @ self.counts + (1 / total) @ self.squares

    def likelihood_standard_error(self, prior_variance: float) -> float:
        """The standard error of the likeliest A: √(2/Σ(A + σ²)⁻²)."""
        return float(np.sqrt(2 / (self.counts @ (prior_variance + self.noise_variance) ** -2.0)))

    def sure_standard_error(self, prior_variance: float) -> float:
        """The standard error of SURE's A, by the sandwich formula: √(2ΣB⁴) / Σ(B²/(A + σ²))."""
        total = prior_variance + self.noise_variance
        squared_shrinkage = (self.noise_variance / total) ** 2
        return float(
            np.sqrt(2 * self.counts @ squared_shrinkage**2)
            / (self.counts @ (squared_shrinkage / total))
        )

    def minimise(self, criterion: Callable[[Any], Any]) -> float:
        """The best A ≥ 0. There may be several local minima, so a grid finds them first."""
        if self.largest_square <= 0:
            return 0.0
        top = 1e3 * self.largest_square
        bottom = 1e-4 * min(self.noise_variance.min(), top)
        grid = np.append(0, np.geomspace(bottom, top, int(4 * np.log(top / bottom))))

        def slope(point: Any) -> Any:
            # A complex step gives the derivative to full precision.
            step = 1e-20 * (point + bottom)
            return criterion(point + 1j * step).imag / step

        slopes = slope(grid)
        turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        minima = [0.0, *(_root(slope, grid[i], grid[i + 1]) for i in turns)]
        return minima[int(np.argmin(criterion(np.array(minima))))]


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    if function(low) >= 0 or function(high) <= 0:  # Rounding moved the root onto an end.
        return float(low if function(low) >= 0 else high)
    return float(brentq(function, low, high, xtol=1e-13 * high, rtol=1e-13))


@dataclass(frozen=True)
class InSampleFit:
    """What a linear fit to these same rows took from their residuals. Cross-fitting takes none."""

    rank: int = 0
    #: The leverage-weighted harmonic mean of A + σ², less A.
    leveraged_variance: float = 1.0


class VarianceEstimator:
    """A by "sure", "ml" or "reml", from the summary of every noisy row. Each is solved once."""

    def __init__(self, summary: ResidualSummary, folds: int, in_sample: InSampleFit) -> None:
        self.in_sample, self.pooled = in_sample, summary.quadrature()
        self.folds = [summary.quadrature(fold) for fold in range(folds)]
        self._solved: dict[tuple[str, int | None], float] = {}

    def estimate(self, criterion: str, fold: int | None = None) -> float:
        """From one fold's rows or, if none is named or its rows are too few, from all."""
        if fold is not None and self.folds[fold].rows < LEAST_FOLD_ROWS:
            fold = None
        if (criterion, fold) not in self._solved:
            rows = self.pooled if fold is None else self.folds[fold]
            losses = {
                "sure": rows.sure,
                "ml": rows.deviance,
                "reml": self.restricted_deviance(rows),
            }
            self._solved[criterion, fold] = rows.minimise(losses[criterion])
        return self._solved[criterion, fold]

    def by_fold(self, criterion: str) -> Floats:
        return np.array([self.estimate(criterion, fold) for fold in range(len(self.folds))])

    def restricted_deviance(self, rows: Quadrature) -> Callable[[Floats], Floats]:
        """REML adds log det(XᵀWX). The term here has the same slope at the linear fit's own A."""
        rank, leveraged = self.in_sample.rank, self.in_sample.leveraged_variance
        return lambda a: rows.deviance(a) - rank * np.log(a + leveraged)


def posterior_quantiles(
    deviance: Callable[[Floats], Floats],
    best: float,
    standard_error: float,
    rows: int,
    design_effect: float = 1.0,
) -> Floats:
    """The means of equally likely slices of A's posterior, under a flat prior on A ≥ 0.

    The grid is densest at `best`, and reaches from 8 standard errors below it to 10 above, or
    farther on few rows, where the posterior's tail falls only as A to the power −rows/2.
    """
    standard_error, rows = standard_error * design_effect**0.5, max(round(rows / design_effect), 1)
    below, above = min(best / standard_error, 8), 10 + 400 / rows
    steps = np.sinh(np.linspace(-np.arcsinh(below), np.arcsinh(above), 61))
    edges = np.maximum(best + standard_error * steps, 0)
    deviances = deviance((edges[1:] + edges[:-1]) / 2)
    mass = np.exp((deviances.min() - deviances) / 2 / design_effect) * np.diff(edges)
    levels = (np.arange(QUANTILES * 20) + 0.5) / (QUANTILES * 20)
    quantiles = np.interp(levels, np.append(0, np.cumsum(mass)) / mass.sum(), edges)
    return np.asarray(quantiles.reshape(QUANTILES, -1).mean(axis=1))
