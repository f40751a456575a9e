"""Student's t as a mixture of normals, over a grid of the precision's gamma distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.kernels import COMPILED_NORMALS, as_kernel_input
from ebdask.model.noise.gaussian import Normals, shrunken

#: The grid spans the precisions whose weight is within e⁻⁸ of the greatest. From 3 degrees of
#: freedom, so many points give a likelihood to within 1%, or 2% for an estimate 40σ out.
NODES, LOG_WEIGHT_RANGE = 12, 8.0


@dataclass(frozen=True)
class NormalMixtures:
    """For each component and row, a mixture of normals. Most uses need only its moments."""

    means: Floats
    variances: Floats
    #: For some components: the weights and the normals, on a further, first axis.
    expand: Callable[[slice], tuple[Floats, Normals]]

    @cached_property
    def _nodes(self) -> tuple[Floats, Normals]:
        return self.expand(slice(None))

    def _average(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("k...,k...->...", self._nodes[0], values))

    def cdf(self, x: Floats | float) -> Floats:
        return self._average(self._nodes[1].cdf(x))

    def density(self, x: Floats) -> Floats:
        return self._average(self._nodes[1].density(x))

    def select(self, index: tuple[slice, slice | Integers]) -> "NormalMixtures":
        (weights, normals), every = self._nodes, (slice(None), *index)
        nodes = weights[every], normals.means[every], normals.variances[every]
        return NormalMixtures(self.means[index], self.variances[index], partial(_some, nodes))

    def tails(self, x: float) -> tuple[Floats, Floats]:
        below, above = self._nodes[1].tails(x)
        return self._average(below), self._average(above)

    def bracket(self, probability: Floats | float) -> tuple[Floats, Floats]:
        low, high = self._nodes[1].bracket(probability)
        return low.min(axis=0), high.max(axis=0)

    def averaged(self, mean: Floats, variance: Floats) -> "NormalMixtures":
        """The middle component's shape, moved and stretched to these moments."""
        middle = slice(len(self.means) // 2, len(self.means) // 2 + 1)
        weights, normals = self.expand(middle)
        ratio = variance / np.maximum(self.variances[middle], 1e-300)
        means = mean + (normals.means - self.means[middle]) * np.sqrt(ratio)
        nodes = weights, means, normals.variances * ratio
        return NormalMixtures(mean[None], self.variances[middle] * ratio, partial(_some, nodes))

    def as_normals(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        shares, normals = self._nodes
        parts = shares * weights, normals.means, normals.variances
        weights, means, variances = (part.reshape(-1, weights.shape[1]) for part in parts)
        return weights, means, variances


def _some(nodes: tuple[Floats, Floats, Floats], components: slice) -> tuple[Floats, Normals]:
    weights, means, variances = (part[:, components] for part in nodes)
    return weights, Normals(means, variances)


class GridSums(NamedTuple):
    """By component and row. p = 1/(variance + σ²), and B = σ²·p is the prior mean's weight."""

    log_marginal: Floats
    #: The posterior means of p, p², B and B².
    precision: Floats
    squared_precision: Floats
    kept: Floats
    squared_kept: Floats
    #: If asked for: down axis 0 the posterior weights and B, each by node.
    nodes: Floats


@dataclass(frozen=True)
class PrecisionGrid:
    """By row: t's squared scale and its degrees of freedom, or else a variance that is known."""

    scale: Floats
    degrees: Floats
    is_uncertain: Mask

    def placed(self, square: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
        """The first log precision, the step, and what turns densities into weights."""
        unit, half = np.where(self.is_uncertain, self.scale, 1), self.degrees / 2
        first, step = _log_precision_range(square / unit, variance / unit, self.degrees)
        # `gammaln` is slow, and many tables have one number of degrees for all rows.
        half = half[:1] if (half == half[0]).all() else half
        width = step * np.exp(half * np.log(half / np.e) - gammaln(half))
        if self.is_uncertain.all():
            return first, step, width
        # A known variance is the same at every point.
        width = np.where(self.is_uncertain, width, 1 / NODES)
        return first * self.is_uncertain, step * self.is_uncertain, width

    def prior(self, first: Floats, step: Floats) -> tuple[Floats, Floats]:
        """Values of σ² down a new first axis, and the logs of their prior densities."""
        log_precision = first + np.multiply.outer(np.arange(NODES), step)
        precision = np.exp(log_precision)
        return self.scale / precision, self.degrees / 2 * (log_precision - precision + 1)

    def sums(self, square: Floats, variance: Floats, with_nodes: bool = False) -> GridSums:
        """For squared residuals from priors of these variances."""
        square, variance = _of_one_shape(square, variance)
        first, step, width = self.placed(square, variance)
        if square.ndim == 2 and NODES * square.size >= COMPILED_NORMALS:
            from ebdask.model.kernels.mixtures import student_sums

            nodes = np.empty((2, NODES, len(square), square.shape[1] * with_nodes))
            given = square, variance, first, step, self.scale, self.degrees
            top, mass, p, p2, b, b2 = student_sums(*map(as_kernel_input, given), nodes)
            return GridSums(top + np.log(mass * width), p, p2, b, b2, nodes)
        noise, logs = self.prior(first, step)
        noise = np.minimum(noise, 1e300)
        p, b = 1 / (variance + noise), noise / (variance + noise)
        logs = logs - square * p / 2
        weights = np.exp(logs - (top := logs.max(axis=0))) * np.sqrt(p)
        weights /= (mass := weights.sum(axis=0))
        p1, p2, b1, b2 = ((weights * each).sum(axis=0) for each in (p, p * p, b, b * b))
        return GridSums(top + np.log(mass * width), p1, p2, b1, b2, np.array([weights, b]))

    def posterior(
        self, z: Floats, mean: Floats, variance: Floats
    ) -> tuple[NormalMixtures, Floats, Floats]:
        """As `Noise.posterior_and_marginal`."""
        square, mean, variance = _of_one_shape((z - mean) ** 2, mean, variance)

        def expand(some: slice) -> tuple[Floats, Normals]:
            weights, kept = self.sums(square[some], variance[some], with_nodes=True).nodes
            return weights, Normals(shrunken(z, mean[some], kept), kept * variance[some])

        sums = self.sums(square, variance)
        # Weights add up to 1 only to rounding, and a point mass must stay exactly where it is.
        is_point = variance == 0
        kept = np.maximum(sums.kept, is_point).clip(max=1)
        between = (sums.squared_kept - sums.kept**2).clip(0) * ~is_point
        mixtures = NormalMixtures(
            shrunken(z, mean, kept), kept * variance + between * square, expand
        )
        return mixtures, kept, sums.log_marginal


def _of_one_shape(*arrays: Floats) -> list[Floats]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return [each if np.shape(each) == shape else np.broadcast_to(each, shape) for each in arrays]


def _log_precision_range(
    square: Floats, variance: Floats, degrees: Floats
) -> tuple[Floats, Floats]:
    """The first point and the step of a midpoint rule in u = log(scale/σ²). The scale is 1.

    u has the log density −ν(eᵘ − u − 1)/2. A large residual can outweigh that, but only by its
    greatest likelihood ratio, and only down to the mode that it would give if it were all noise.
    """

    def fall(drop: Floats | float) -> tuple[Floats, Floats]:
        """Nearly the two roots of ν(eᵘ − u − 1)/2 = drop."""
        c = 2 * drop / degrees
        return np.expm1(-np.sqrt(2 * c)) - c, np.log1p(np.sqrt(2 * c) + c)

    below, above = fall(LOG_WEIGHT_RANGE)
    surprise = np.maximum(square / (variance + 1), 1)
    outweighed, _ = fall(LOG_WEIGHT_RANGE + (surprise - 1 - np.log(surprise)) / 2)
    low = np.maximum(outweighed, below - np.log1p(square / degrees))
    step = (above - low) / NODES
    return low + step / 2, step
