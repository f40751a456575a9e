"""A mergeable summary of squared residuals by noise variance, and the A that it implies.

With unequal variances SURE has no finite sufficient statistic. But any sum Σ f(σ²) + Σ g(σ²)·r²
with smooth f and g can be had from a few moments within narrow bins of σ².
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ebdask.arrays import Floats, Integers

BINS_PER_OCTAVE = 8
MOMENTS = 6
_HALF_WIDTH = 2 ** (0.5 / BINS_PER_OCTAVE) - 1
_NODES = np.polynomial.chebyshev.chebpts1(MOMENTS)
_MOMENTS_TO_NODES = np.linalg.inv(np.vander(_NODES, increasing=True))
_FOLD_SLOTS = 128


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

    def nodes(self, fold: int | None = None) -> "Nodes":
        """One fold's rows, or all rows, as a few weighted stand-ins."""
        bins, folds = np.divmod(self.cells, _FOLD_SLOTS)
        chosen = slice(None) if fold is None else folds == fold
        pooled = ResidualSummary.merge([ResidualSummary(bins[chosen], self.moments[chosen])])
        variance = np.exp2(pooled.cells / BINS_PER_OCTAVE)[:, None] * (1 + _HALF_WIDTH * _NODES)
        counts, squares = (pooled.moments @ _MOMENTS_TO_NODES).transpose(1, 0, 2)
        largest = (pooled.moments[:, 1, 0] / pooled.moments[:, 0, 0]).max(initial=0)
        return Nodes(variance.ravel(), counts.ravel(), squares.ravel(), float(largest))


@dataclass(frozen=True)
class Nodes:
    """Σ counts·f(variance) stands for Σ f(σ²), and Σ squares·g(variance) for Σ g(σ²)·r²."""

    variance: Floats
    counts: Floats
    squares: Floats
    #: The largest mean r² in any bin. No criterion has its minimum far beyond it.
    largest_square: float

    @property
    def rows(self) -> int:
        return round(self.counts.sum())

    def sure(self, prior_variance: Any) -> Any:
        """Stein's unbiased estimate of the mean squared error, for each prior variance."""
        shrinkage = self.variance / np.add.outer(prior_variance, self.variance)
        noise = self.counts * self.variance
        return (noise.sum() + shrinkage**2 @ self.squares - 2 * shrinkage @ noise) / self.rows

    def deviance(self, prior_variance: Any) -> Any:
        """Minus twice the Gaussian log-likelihood, for each prior variance."""
        total = np.add.outer(prior_variance, self.variance)
        return np.log(total) @ self.counts + (1 / total) @ self.squares

    def likelihood_error(self, prior_variance: float) -> float:
        """The standard error of the likelihood's estimate of A."""
        return float(np.sqrt(2 / (self.counts @ (prior_variance + self.variance) ** -2.0)))

    def sure_error(self, prior_variance: float) -> float:
        """The standard error of SURE's estimate of A."""
        total = prior_variance + self.variance
        pull = (self.variance / total) ** 2
        return float(np.sqrt(2 * self.counts @ pull**2) / (self.counts @ (pull / total)))

    def minimise(self, criterion: Callable[[Any], Any]) -> float:
        """The best A ≥ 0. There may be several local minima, so a grid finds them first."""
        if self.largest_square <= 0:
            return 0.0
        top = 1e3 * self.largest_square
        bottom = 1e-4 * min(self.variance.min(), top)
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
