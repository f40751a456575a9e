"""Z ~ N(μ, σ²), where σ is itself estimated: by an s with d degrees of freedom.

d is `df`, or else one less than `count`. Given s, the moderated variance leaves Z − μ a Student's t
with d₀ + d degrees of freedom. That is a normal whose precision has a gamma distribution, so each
likelihood and posterior here is a sum of Gaussian ones over a grid of precisions.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln, ndtri, softmax, stdtr

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.noise.gaussian import Gaussian, Normals, normal_posterior
from ebdask.model.noise.inputs import InputColumns, Oddity, read_counts
from ebdask.model.noise.moderation import VariancePrior, fit_variance_prior
from ebdask.model.noise.protocol import AnyRows, Distributions, Estimates, RiskTerms, Sampling
from ebdask.model.noise.standard_errors import read_with_errors

#: With this many degrees of freedom a variance counts as known: t's 97.5% point is 0.04% off z's,
#: at equal variance.
KNOWN_DEGREES = 500
#: If 99% of rows have this many, the Gaussian estimators of A lose only about 2% of efficiency.
NEARLY_NORMAL_DEGREES = 30
#: The grid spans the precisions whose weight is within e⁻⁸ of the greatest. From 3 degrees of
#: freedom, so many points give a likelihood to within 1%, or 2% for an estimate 40σ out.
NODES, LOG_WEIGHT_RANGE = 12, 8.0
NO_DEGREES = Oddity(
    "empty cell", "Those rows get the prior alone. Write inf where the standard error is known."
)


@dataclass(frozen=True)
class NormalMixtures:
    """For each component and row, normals with these weights on a further, first axis."""

    weights: Floats
    normals: Normals

    @cached_property
    def means(self) -> Floats:
        return self._average(self.normals.means)

    @cached_property
    def variances(self) -> Floats:
        return self._average(self.normals.variances + (self.normals.means - self.means) ** 2)

    def _average(self, values: Floats) -> Floats:
        return np.asarray(np.einsum("k...,k...->...", self.weights, values))

    def cdf(self, x: Floats | float) -> Floats:
        return self._average(self.normals.cdf(x))

    def density(self, x: Floats) -> Floats:
        return self._average(self.normals.density(x))

    def select(self, index: tuple[slice, slice | Integers]) -> "NormalMixtures":
        every = (slice(None), *index)
        normals = Normals(self.normals.means[every], self.normals.variances[every])
        return NormalMixtures(self.weights[every], normals)

    def tails(self, x: float) -> tuple[Floats, Floats]:
        below, above = self.normals.tails(x)
        return self._average(below), self._average(above)

    def bracket(self, probability: Floats | float) -> tuple[Floats, Floats]:
        low, high = self.normals.bracket(probability)
        return low.min(axis=0), high.max(axis=0)

    def averaged(self, mean: Floats, variance: Floats) -> "NormalMixtures":
        """The middle component's shape, moved and stretched to these moments."""
        middle = len(self.means) // 2
        one = self.select(np.s_[middle : middle + 1, :])
        ratio = variance / np.maximum(one.variances, 1e-300)
        means = mean + (one.normals.means - one.means) * np.sqrt(ratio)
        return NormalMixtures(one.weights, Normals(means, one.normals.variances * ratio))


class Student(Gaussian):
    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """s², d, and the size n: `count`, or else d + 1."""
        return "own_square", "degrees", "size", *super().ancillary_names

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        """Until the variances' prior is fitted, φ only tells each row's status."""
        count = read_counts(columns, "count", "Counts") if "count" in columns.given else None
        if count is None or "df" in columns.given:
            degrees = columns.non_negative("df", "Degrees of freedom")
        else:
            degrees = np.maximum(count - 1, 0)
        estimate, error = read_with_errors(columns, degrees)
        size, square = (degrees + 1, error**2) if count is None else (count, error**2 / count)
        if "df" in columns.given:
            columns.remark(np.isnan(degrees) & np.isfinite(error + estimate), "df", NO_DEGREES)
        if count is None:
            # Two zeros are a placeholder rather than a sample, and stay as they are.
            degrees = np.where((estimate == 0) & (error == 0), np.inf, degrees)
        # With no degrees of freedom there is no s, and the prior alone gives the variance.
        is_known = (np.isfinite(square) | (np.isnan(square) & (degrees == 0))) & (
            degrees + size > 0
        )
        dispersion = np.where(np.isinf(degrees), square, 1 / size)
        cutoffs = self._cutoffs(columns, estimate, np.sqrt(square), degrees)
        return estimate, np.where(is_known, dispersion, np.nan), [square, degrees, size, *cutoffs]

    def _inflated_ancillary(self, ancillary: list[Floats], factor: Floats) -> list[Floats]:
        return [ancillary[0] * factor, *ancillary[1:]]

    def fitted(self, sample: Estimates, given: frozenset[str]) -> "Student":
        square, degrees, size, *_ = sample.ancillary
        prior = fit_variance_prior(square, degrees, size, degrees_are_stated="df" in given)
        return self.with_parameters(**degrees_parameters(prior, sample))

    def sampling(self, parsed: Estimates, effect: Floats) -> Sampling:
        square, (_, degrees, size, *_) = self.own_squares(parsed), parsed.ancillary
        # One value has no s, even if it is written as 0.
        return Sampling(np.where((degrees == 0) & (square == 0), np.nan, square), degrees, size)

    def _pooled_ancillary(self, parsed: Estimates, code: Integers, share: Floats) -> list[Floats]:
        """A row without an s has the others' variance."""
        square, degrees, size, *_ = parsed.ancillary
        share = np.where(degrees > 0, share, 0)
        with np.errstate(invalid="ignore"):
            squares = share**2 * np.nan_to_num(square)
            variance = np.bincount(code, squares) / np.bincount(code, share)
        return [variance, np.bincount(code, degrees), np.bincount(code, size)]

    def own_squares(self, rows: Estimates) -> Floats:
        """s², in the estimates' units."""
        return rows.ancillary[0] * self.inflation

    def from_sampling(self, sampling: Sampling) -> tuple[Floats, list[Floats]]:
        square, degrees, size = sampling
        if degrees is None:
            degrees = np.full(len(square), np.inf)
        size = np.ones(len(square)) if size is None else size
        dispersion = np.where(np.isinf(degrees), square, 1 / size)
        is_known = np.isfinite(square) | (degrees == 0)
        return np.where(is_known, dispersion, np.nan), [square, degrees, size]

    @property
    def squares_are_sufficient(self) -> bool:
        return bool(self.parameters["is_nearly_normal"]) and not self.is_selected

    @property
    def prior_sample_rows(self) -> int:
        if self.is_selected:
            return 15_000 if self.parameters["is_nearly_normal"] else 5_000
        return super().prior_sample_rows if self.squares_are_sufficient else 30_000

    def dispersion(self, parsed: Estimates) -> Floats:
        """The posterior mean of σ², which is the variance of the t distribution."""
        prior = VariancePrior(*(self.parameters[name] for name in VariancePrior._fields))
        scale = self.inflation * prior.moderated(*parsed.ancillary[:3])
        return scale * _variance_over_scale(self._degrees(parsed))

    def is_stated_as_zero(self, rows: Estimates) -> Mask:
        square, degrees, *_ = rows.ancillary
        return np.asarray((square == 0) & (degrees > 0))

    def inverse_sizes(self, rows: Estimates) -> Floats | None:
        return 1 / rows.ancillary[2] if self.parameters["sizes_vary"] else None

    def normal_scores(self, rows: Estimates, mean: Floats) -> Floats:
        degrees = self._degrees(rows)
        scale = np.sqrt(rows.dispersion / _variance_over_scale(degrees))
        return _as_normal((rows.estimate - mean) / scale, degrees)

    def test_statistics(self, rows: Estimates) -> Floats:
        square, degrees = self.own_squares(rows), rows.ancillary[1]
        with np.errstate(all="ignore"):
            return _as_normal(rows.estimate / np.sqrt(square), degrees)

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        return self._grid(rows, mean, variance)[2]

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        noise, weights, value = self._grid(rows, mean, variance)
        residual, precision = rows.estimate - mean, 1 / (variance + noise)
        weighted = weights * precision
        first, second = weighted.sum(axis=0), (weighted * precision).sum(axis=0)
        return value, residual * first, 0.5 * variance * (residual**2 * second - first)

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        if not self._is_uncertain(rows).any():
            return super().posterior(rows, mean, variance)
        noise, weights, _ = self._grid(rows, mean, variance)
        normals, kept = normal_posterior(rows.estimate, noise, mean, variance)
        return NormalMixtures(weights, normals), (weights * kept).sum(axis=0)

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """s² is unbiased for σ², and (Z − μ)² − s² has variance 2σ⁴(1 + 1/d)."""
        square, degrees = self.own_squares(rows), rows.ancillary[1]
        is_own = self._is_uncertain(rows) & (degrees > 0)
        noise, degrees = (
            np.where(is_own, square, rows.dispersion),
            np.where(is_own, degrees, np.inf),
        )
        # E s⁴ = σ⁴(d + 2)/d.
        scatter = 2 * noise**2 * (1 - 1 / (degrees + 2))
        return RiskTerms(noise, rows.dispersion, scatter, variance / rows.dispersion)

    def stein_slope(
        self, rows: AnyRows, rule: Callable[[AnyRows], Floats], derivative: Floats
    ) -> Floats:
        """For any h, E[σ²·h(s²)] = E[s²·h(B·s²)] with B ~ Beta(d/2, 1). Here h is the slope."""
        is_uncertain = self._is_uncertain(rows)
        if not is_uncertain.any():
            return derivative
        rows, slope = rows.where(is_uncertain), np.array(derivative)
        square, degrees, *others = rows.ancillary
        slope[is_uncertain] = 0
        for factor, weight in _beta_quadrature(np.maximum(degrees, 1e-6) / 2):
            at = replace(rows, ancillary=[factor * square, degrees, *others])
            at = replace(at, dispersion=self.dispersion(at))
            step = 0.01 * np.sqrt(at.dispersion)
            above, below = (rule(replace(at, estimate=at.estimate + s)) for s in (step, -step))
            slope[is_uncertain] += weight * (above - below) / (2 * step)
        return slope

    def _degrees(self, rows: Estimates) -> Floats:
        return np.asarray(self.parameters["degrees"] + rows.ancillary[1])

    def _is_uncertain(self, rows: Estimates) -> Mask:
        is_noisy = (rows.dispersion > 0) & (rows.dispersion < np.inf)
        return (self._degrees(rows) < self.parameters["known_degrees"]) & is_noisy

    def _noise_grid(self, rows: Estimates, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Placed as for an estimate at its cutoff, since the chance to pass that may be tiny."""
        if not self._is_uncertain(rows).any():
            return super()._noise_grid(rows, mean, variance)
        side = self.parameters["selected_side"]
        short = (rows.ancillary[-1] - (side * mean if side else np.abs(mean))).clip(0)
        noise, logs, _ = self._precision_grid(rows, short**2, variance)
        return noise, softmax(logs / 2, axis=0)

    def _precision_grid(
        self, rows: Estimates, square: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Values of σ², twice the logs of their prior densities, and what makes those weights."""
        is_uncertain = self._is_uncertain(rows)
        degrees = np.where(is_uncertain, self._degrees(rows), 4)
        scale = np.where(is_uncertain, rows.dispersion / _variance_over_scale(degrees), 1)
        first, step = _log_precision_range(square / scale, variance / scale, degrees)
        # A known variance is the same at every point.
        log_precision = (first + np.multiply.outer(np.arange(NODES), step)) * is_uncertain
        precision, half = np.exp(log_precision), degrees / 2
        noise = np.where(is_uncertain, scale, rows.dispersion) / precision
        width = np.where(
            is_uncertain, step * np.exp(half * np.log(half / np.e) - gammaln(half)), 1 / NODES
        )
        return noise, degrees * (log_precision - precision + 1), width

    def _grid(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Values of σ² and their posterior weights, down a new first axis; the log marginal."""
        is_uncertain, square = self._is_uncertain(rows), (rows.estimate - mean) ** 2
        if not is_uncertain.any():
            value = super().log_marginal(rows, mean, variance)[None]
            return np.broadcast_to(rows.dispersion, value.shape), np.ones(value.shape), value[0]
        noise, logs, width = self._precision_grid(rows, square, variance)
        total = variance + noise
        logs = logs - square / total
        top = logs.max(axis=0)
        weights = np.exp((logs - top) / 2) / np.sqrt(np.minimum(total, 1e300))
        mass = weights.sum(axis=0)
        return noise, weights / mass, top / 2 + np.log(mass * width)


def degrees_parameters(prior: VariancePrior, sample: Estimates) -> dict[str, float]:
    _, degrees, size, *_ = sample.ancillary
    fewest = float(np.quantile(degrees.clip(0, KNOWN_DEGREES), 0.01)) + prior.degrees
    return prior._asdict() | {
        "known_degrees": KNOWN_DEGREES,
        "is_nearly_normal": float(fewest >= NEARLY_NORMAL_DEGREES),
        "sizes_vary": float(size.min() < size.max() < np.inf),
    }


def _variance_over_scale(degrees: Floats) -> Floats:
    """ν/(ν − 2). That is infinite at 2 degrees of freedom, so below 4 it is held at 2."""
    return np.asarray(1 / np.maximum(1 - 2 / degrees, 0.5))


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


def _beta_quadrature(shape: Floats) -> list[tuple[Floats, Floats]]:
    """Gauss's two points and weights for Beta(shape, 1): they match its first three moments."""
    mean, sd = shape / (shape + 1), np.sqrt(shape / (shape + 2)) / (shape + 1)
    half_skew = (1 - shape) * np.sqrt((shape + 2) / shape) / (shape + 3)
    root = np.sqrt(1 + half_skew**2)
    return [(mean + sd * (half_skew + r), (1 - half_skew / r) / 2) for r in (root, -root)]


def _as_normal(t: Floats, degrees: Floats) -> Floats:
    """The z with the same tail probability."""
    tail = stdtr(np.minimum(degrees, 1e9), -np.abs(t))
    return np.where(tail > 0, -np.sign(t) * ndtri(tail), t + 0 * tail)


FAMILY = Student
