"""Bayes' rule for many ids under one normal pattern, with any cells missing.

Effects and noise are each diagonal plus low rank. Given their factors the metrics are independent,
so the cost is linear in the metrics, and only the factors' posterior needs a small inverse.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.structure.patterns.cells import Cells

#: Up to this many factors, inverting all ids' matrices together is quicker than LAPACK.
FEW_FACTORS = 10


@dataclass(frozen=True)
class Pattern:
    """The covariance loadings·loadingsᵀ + diag(unique). A metric without variance has no effect."""

    loadings: Floats
    unique: Floats

    @cached_property
    def variances(self) -> Floats:
        return np.asarray(np.sum(self.loadings**2, axis=1) + self.unique)

    @property
    def is_active(self) -> Mask:
        return self.variances > 0

    @property
    def covariance(self) -> Floats:
        return self.loadings @ self.loadings.T + np.diag(self.unique)

    def scaled(self, factor: float) -> "Pattern":
        return Pattern(self.loadings * factor**0.5, self.unique * factor)

    @staticmethod
    def of_correlations(loadings: Floats) -> "Pattern":
        return Pattern(loadings, 1 - np.sum(loadings**2, axis=1))


class Solution:
    """`noise` holds the correlations of the noise."""

    def __init__(self, cells: Cells, pattern: Pattern, noise: Pattern) -> None:
        self._cells, self._pattern = cells, pattern
        self._centre = cells.means(pattern.is_active)
        self._residual = cells.estimate - self._centre
        total = cells.variance * noise.unique[:, None] + pattern.unique[:, None]
        self._precision = precision = cells.seen / total
        weighted = precision * self._residual
        deviance = np.einsum("mi,mi->i", weighted, self._residual)
        deviance += np.einsum("mi,mi->i", cells.seen, np.log(total))

        # The effects' factors, and then the noise's, which each cell's sd multiplies.
        self._loadings = pattern.loadings, noise.loadings
        ranks = [loadings.shape[1] for loadings in self._loadings]
        self._spans = slice(ranks[0]), slice(ranks[0], sum(ranks))
        self._sides = [side for side in (0, 1) if ranks[side]]
        information = np.empty((sum(ranks), sum(ranks), len(cells)))
        scores = np.empty(information.shape[1:])
        for side in self._sides:
            scores[self._spans[side]] = self._loadings[side].T @ self._times_sd(weighted, side)
        for first, second in combinations_with_replacement(self._sides, 2):
            block = self._products(first, second).T @ self._times_sd(precision, first + second)
            block = block.reshape(ranks[first], ranks[second], -1)
            information[self._spans[first], self._spans[second]] = block
            information[self._spans[second], self._spans[first]] = block.transpose(1, 0, 2)
        self._covariance, log_determinant = _inverse_of_one_plus(information)
        self._factors = np.einsum("fgi,gi->fi", self._covariance, scores)
        deviance += log_determinant - np.einsum("fi,fi->i", scores, self._factors)
        self.log_likelihood: Floats = -deviance / 2
        if cells.evidence is not None:
            self.log_likelihood += pattern.is_active @ cells.evidence

    def moments(self) -> tuple[Floats, Floats]:
        """Each effect's posterior mean and variance."""
        unique = self._pattern.unique[:, None]
        kept = unique * self._precision
        # How each effect moves with the two kinds of factor.
        slopes = [1 - kept, -kept * self._cells.sd if 1 in self._sides else kept]
        mean, variance = self._centre + kept * self._residual, unique * slopes[0]
        sides = self._sides if unique.any() else self._sides[: bool(self._spans[0].stop)]
        for side in sides:
            mean += slopes[side] * (self._loadings[side] @ self._factors[self._spans[side]])
        for first, second in combinations_with_replacement(sides, 2):
            block = self._covariance[self._spans[first], self._spans[second]]
            products = self._products(first, second) * (1 + (first != second))
            variance += (
                slopes[first] * slopes[second] * (products @ block.reshape(-1, mean.shape[1]))
            )
        return mean, variance

    def _times_sd(self, values: Floats, power: int) -> Floats:
        return values * (self._cells.sd, self._cells.variance)[power - 1] if power else values

    def _products(self, first: int, second: int) -> Floats:
        """By metric: the products of its loadings on each pair of factors."""
        left, right = self._loadings[first], self._loadings[second]
        return np.asarray((left[:, :, None] * right[:, None, :]).reshape(len(left), -1))


def _inverse_of_one_plus(matrices: Floats) -> tuple[Floats, Floats]:
    """(I + M)⁻¹ and log |I + M|, for positive M on the first two axes, by Gauss-Jordan."""
    size, log_determinant = len(matrices), np.zeros(matrices.shape[-1])
    matrices[range(size), range(size)] += 1
    if size > FEW_FACTORS:
        stack = matrices.transpose(2, 0, 1)
        return np.linalg.inv(stack).transpose(1, 2, 0).copy(), np.linalg.slogdet(stack)[1]
    for index in range(size):
        pivot, column = np.maximum(matrices[index, index], 1), matrices[:, index].copy()
        log_determinant += np.log(pivot)
        matrices[:, index], matrices[index, index] = 0, 1
        row = matrices[index] / pivot
        matrices -= column[:, None] * row
        matrices[index] = row
    return matrices, log_determinant
