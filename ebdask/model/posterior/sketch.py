"""The sum of many rows' posteriors, as a summary that merges over partitions.

Divided by the rows, it is the distribution of the table's true effects. Components of nearly the
same mean and width share a cell, and one distribution with their joint moments stands for them.
That moves a distribution function by under 0.001, and the cells do not grow with the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ebdask.base.arrays import Floats, Hashes, distinct
from ebdask.model.noise.protocol import Noise
from ebdask.model.posterior.distribution import Posterior

#: A cell spans a factor of 2^(1/4) in width, and half a width in its mean.
CELLS_PER_OCTAVE, CELLS_PER_WIDTH = 4, 2
#: No width is less than this share of the table's radius plus the distance from its centre.
RESOLUTION = 2e-4
#: Standard deviations beyond which a cell lies wholly on one side.
REACH = 12
#: A point mass is in doubt, and is sure, at these ratios to the other effects near it.
STANDS_OUT = 0.5, 1.0
#: The key of the cell for a point mass at zero.
AT_ZERO = np.uint64(2**63)


@dataclass(frozen=True)
class EffectSketch:
    noise: Noise
    keys: Hashes
    #: By cell: how many rows it stands for, and their mean and variance.
    rows: Floats
    means: Floats
    variances: Floats

    @staticmethod
    def of(posterior: Posterior, centre: float, radius: float) -> "EffectSketch":
        """The `centre` and the `radius` of the estimates must be the same for every partition."""
        weights, means, variances = (
            each.ravel() for each in np.broadcast_arrays(*posterior.parts())
        )
        distance = means - centre
        least = RESOLUTION * (np.abs(distance) + (radius if radius < np.inf else 0)) + 1e-100
        octave = np.rint(CELLS_PER_OCTAVE * np.log2(np.maximum(np.sqrt(variances), least)))
        step = np.rint(CELLS_PER_WIDTH * distance * np.exp2(-octave / CELLS_PER_OCTAVE))
        keys = ((octave + 2**14) * 2**20 + step + 2**19).astype(np.uint64)
        keys[(means == 0) & (variances == 0)] = AT_ZERO
        return EffectSketch(posterior.rows.noise, keys, weights, means, variances)._joined()

    @staticmethod
    def merge(parts: Sequence["EffectSketch"]) -> "EffectSketch":
        columns = zip(*((p.keys, p.rows, p.means, p.variances) for p in parts), strict=True)
        return EffectSketch(parts[0].noise, *map(np.concatenate, columns))._joined()

    def _joined(self) -> "EffectSketch":
        keys, cell = distinct(self.keys)
        rows, example = np.bincount(cell, self.rows), np.empty(len(keys))
        # About one of its own members, a cell of equal means keeps that mean exactly.
        example[cell] = self.means
        offset, per_row = self.means - example[cell], 1 / np.maximum(rows, 1e-300)
        shift = np.bincount(cell, self.rows * offset) * per_row
        squares = np.bincount(cell, self.rows * (self.variances + offset**2)) * per_row
        means, variances, at = example + shift, (squares - shift**2).clip(0), rows > 1e-12
        return EffectSketch(self.noise, keys[at], rows[at], means[at], variances[at])

    @property
    def count(self) -> float:
        return float(self.rows.sum())

    def below(self, x: float, inclusive: bool = True) -> Floats:
        """By cell: P(μ ≤ x), or P(μ < x)."""
        below = (self.means <= x if inclusive else self.means < x).astype(np.float64)
        near = np.flatnonzero(np.abs(self.means - x) < REACH * np.sqrt(self.variances))
        cells = self.noise.conjugate(self.means[near], self.variances[near])
        below[near] = cells.cdf(float(np.clip(x, *self.noise.space.support)))
        return below

    def cdf(self, x: float) -> float:
        return min(float(self.rows @ self.below(x)) / self.count, 1.0)

    def quantile(self, probability: float) -> float:
        """The least x whose `cdf` reaches the probability. Cantelli's inequality brackets it."""
        reach = np.sqrt(self.variances / max(min(probability, 1 - probability), 1e-12))
        least, most = self.noise.space.support
        low, high = max((self.means - reach).min(), least), min((self.means + reach).max(), most)
        if self.cdf(low) >= probability:
            return float(low)
        if self.rows @ self.below(0.0, False) / self.count < probability <= self.cdf(0.0):
            return 0.0
        if self.cdf(high) <= probability:
            return float(high)
        tolerance = 1e-15 * (high - low)
        root = brentq(lambda x: self.cdf(x) - probability, low, high, (), tolerance, 1e-10, 500)
        # At a point mass, the search may end just short of it.
        gaps = (self.means - root)[self.variances == 0]
        return float(
            root + gaps[(gaps > 0) & (gaps < 2 * (tolerance + 1e-10 * abs(root)))].max(initial=0)
        )

    def with_doubtful_zeros_spread(self, noise_sd: float) -> "EffectSketch":
        """For a point mass that was inferred, by a fit that favours one so that signs are safe.

        Unless it stands out from the other effects within σ of 0, noise cannot tell it from them.
        """
        is_zero = self.keys == AT_ZERO
        zeros = self.rows[is_zero].sum()
        near = self.rows @ (self.below(noise_sd) - self.below(-noise_sd)) - zeros
        kept = np.interp(zeros, np.multiply(STANDS_OUT, near + 1e-9), [0, 1])
        if kept == 1 or not zeros or np.isfinite(self.noise.space.support).any():
            return self
        spread = [AT_ZERO + np.uint64(1)], [(1 - kept) * zeros], [0.0], [(noise_sd / 2) ** 2]
        rest = replace(self, rows=np.where(is_zero, kept, 1) * self.rows)
        return EffectSketch.merge([rest, EffectSketch(self.noise, *map(np.array, spread))])

    def grid(self, points: int) -> Floats:
        """Sorted values that are dense where the effects are, and reach far into both tails."""
        spots = np.linspace(-6, 6, 13)[:, None]
        values = (self.means + spots * np.sqrt(self.variances)).clip(*self.noise.space.support)
        order = np.argsort(values, axis=None)
        mass = np.cumsum((np.exp(-(spots**2) / 2) * self.rows).ravel()[order])
        far = np.log(1000 * self.count + 1)
        even, in_tails = np.linspace(0, 1, points // 2), np.linspace(-far, far, points // 2)
        levels = np.append(even, 1 / (1 + np.exp(-in_tails)))
        return np.unique(np.interp(levels * mass[-1], mass, values.ravel()[order]))
