"""A mergeable summary of squared residuals r² by noise variance σ², and criteria for A from it.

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
        """Of the likeliest A: √(2/Σ(A + σ²)⁻²)."""
        return float(np.sqrt(2 / (self.counts @ (prior_variance + self.noise_variance) ** -2.0)))

    def sure_standard_error(self, prior_variance: float) -> float:
        """Of SURE's A, by the sandwich formula: √(2ΣB⁴) / Σ(B²/(A + σ²))."""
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
