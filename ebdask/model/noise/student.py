"""Z ~ N(μ, σ²), where σ is itself estimated: by an s with d degrees of freedom.

d is `df`, or else one less than `count`. Given s, the moderated variance leaves Z − μ a Student's t
with d₀ + d degrees of freedom. That is a normal whose precision has a gamma distribution, so each
likelihood and posterior here is a sum of Gaussian ones over a grid of precisions.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, softmax, stdtr

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.noise.gaussian import Gaussian
from ebdask.model.noise.inputs import InputColumns, Oddity, read_counts
from ebdask.model.noise.moderation import VariancePrior, fit_variance_prior
from ebdask.model.noise.precision_grid import PrecisionGrid
from ebdask.model.noise.protocol import AnyRows, Distributions, Estimates, RiskTerms, Sampling
from ebdask.model.noise.standard_errors import read_with_errors

#: With this many degrees of freedom a variance counts as known: t's 97.5% point is 0.04% off z's,
#: at equal variance.
KNOWN_DEGREES = 500
#: If 99% of rows have this many, the Gaussian estimators of A lose only about 2% of efficiency.
NEARLY_NORMAL_DEGREES = 30
NO_DEGREES = Oddity(
    "empty cell", "Those rows get the prior alone. Write inf where the standard error is known."
)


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
        if (grid := self._grid(rows)) is None:
            return super().log_marginal(rows, mean, variance)
        return grid.sums((rows.estimate - mean) ** 2, variance).log_marginal

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        if (grid := self._grid(rows)) is None:
            return super().log_marginal_gradient(rows, mean, variance)
        square = (residual := rows.estimate - mean) ** 2
        value, first, second, *_ = grid.sums(square, variance)
        return value, residual * first, 0.5 * variance * (square * second - first)

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        return self.posterior_and_marginal(rows, mean, variance)[:2]

    def posterior_and_marginal(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats, Floats]:
        if (grid := self._grid(rows)) is None:
            given = rows, mean, variance
            return *super().posterior(*given), super().log_marginal(*given)
        return grid.posterior(rows.estimate, mean, variance)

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
        if (grid := self._grid(rows)) is None:
            return super()._noise_grid(rows, mean, variance)
        side = self.parameters["selected_side"]
        short = (rows.ancillary[-1] - (side * mean if side else np.abs(mean))).clip(0)
        noise, logs = grid.prior(*grid.placed(short**2, variance)[:2])
        return noise, softmax(logs, axis=0)

    def _grid(self, rows: Estimates) -> PrecisionGrid | None:
        """None if every row's variance is as good as known."""
        if not (is_uncertain := self._is_uncertain(rows)).any():
            return None
        degrees = np.where(is_uncertain, self._degrees(rows), 4)
        ratio = np.where(is_uncertain, _variance_over_scale(degrees), 1)
        return PrecisionGrid(rows.dispersion / ratio, degrees, is_uncertain)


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
