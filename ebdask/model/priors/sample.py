"""The bounded sample of out-of-fold residuals that every prior's shape is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.hashing import scrambled
from ebdask.model.noise.calibration import calibrated_noise
from ebdask.model.noise.protocol import OK
from ebdask.model.noise.ties import (
    describe_tie,
    for_spread,
    level_follows_the_lift,
    typical_noise_if_safe,
)
from ebdask.model.numerics.outliers import GROSS, Fillers, bulk_radius, find_fillers, is_gross
from ebdask.model.priors.mean_error import fit_mean_error
from ebdask.model.priors.mixture import (
    Mixture,
    fit_mixture,
    fit_one_component,
    log_posterior,
    room_variance,
    variance_standard_error,
)
from ebdask.model.priors.no_signal import fit_no_signal, level_variance
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.surface import Surface, SurfaceFitter, SurfaceInputs, Surfaces
from ebdask.model.priors.variance import LEAST_ROWS, posterior_quantiles
from ebdask.model.priors.working import working_rows
from ebdask.model.rows import INDEPENDENT, DesignEffect, Observed, Rows

ASKED_FOR = "The options ask for it."
#: If the plausible values of A span less than this share of it, they move no interval by over 1.5%.
NEGLIGIBLE_RANGE = 0.03
#: With A this many standard errors above 0, a quartic through five points gives its deviance.
SMOOTH_ERRORS = 25
#: Noise hides how narrow a hump is, so intervals give each this many standard errors of Â at A = 0.
HUMP_ERRORS = 4.0
#: Stands for a kurtosis without bound.
MOST_KURTOSIS = 1e6


@dataclass(frozen=True)
class Candidate:
    """A mixture, and the rows that it was fitted to, with the values of any surface."""

    mixture: Mixture
    rows: Observed
    log_spread: Surface | None = None
    slab_log_odds: Surface | None = None
    #: By how much a fit of many parameters flatters itself, as held-out rows showed.
    optimism: float = 0.0
    #: The part of its log-likelihood that is no evidence of its kind, and earns it no weight.
    handicap: float = 0.0
    #: The `prior` option that it comes under.
    kind: str = "normal"
    #: For a grid: the simpler candidate that it is a departure from.
    base: "Candidate | None" = None
    #: For an average: the weighted mean of its candidates' degrees of freedom.
    degrees: float | None = None
    #: The pseudo-rows that its point mass gets.
    null_rows: int = 0

    def refitted(self, rows: Observed) -> "Candidate":
        """For rows whose spreads or log-odds have changed."""
        if len(self.mixture.weights) == 1:
            return replace(self, mixture=fit_one_component(rows), rows=rows)
        return replace(self, mixture=fit_mixture(rows, self.mixture, self.null_rows), rows=rows)

    @property
    def has_grid(self) -> bool:
        return self.base is not None

    @property
    def has_tails(self) -> bool:
        """Whether it has several components besides any grid."""
        return len((self.base or self).mixture.weights) > 1

    @property
    def description(self) -> str:
        traits = {
            "a point mass at zero": self.mixture.has_null,
            "a share of nulls that varies": self.slab_log_odds,
            "a spread that varies": self.log_spread,
            "a shape other than the normal": self.has_grid,
            "heavy tails": self.kind == "heavy_tailed",
        }
        return " and ".join(trait for trait, has in traits.items() if has) or "normal effects"

    @cached_property
    def null_share(self) -> float:
        weights = np.exp(self.mixture.components(self.rows)[0][0])
        return float(weights.mean()) * self.mixture.has_null

    @cached_property
    def log_likelihood(self) -> float:
        return self.mixture.log_likelihood(self.rows) - self.optimism


@dataclass(frozen=True)
class PriorSetting:
    """What a prior's fit needs to know of the options and of the learner."""

    level_counts: tuple[int, ...]
    folds: int
    criterion: str
    #: On the working scale.
    threshold: float = 0.0
    #: The coefficients that were fitted to these same rows.
    fitted_degrees: int = 0
    #: For counts, the sampling variance of the training rows' overall rate.
    overall_rate_variance: float = 0.0
    design_effect: DesignEffect = INDEPENDENT
    is_symmetric: bool = False
    is_sequential: bool = False


@dataclass(frozen=True)
class ResidualSample:
    """Noisy rows with their prior means and covariates, without fillers or gross outliers."""

    covariates: Rows
    rows: Observed
    setting: PriorSetting
    bulk_radius: float
    fillers: Fillers = field(default_factory=Fillers)
    #: If not, too few rows have noise, and exact ones stand in.
    is_noisy: bool = True

    @staticmethod
    def of(rows: Rows, mean: Floats, setting: PriorSetting) -> "ResidualSample":
        fillers = find_fillers(rows)
        is_real = ~fillers.found_in(rows)
        rows, mean = rows.where(is_real), mean[is_real]
        if setting.is_symmetric:
            rows = replace(rows, estimate=with_random_signs(rows.estimate))
        radius = bulk_radius(rows.estimate - mean)
        is_near = np.abs(rows.estimate - mean) <= GROSS * radius
        rows = calibrated_noise(rows.where(is_near), mean[is_near]).corrected(rows, mean)
        observed = rows.about(mean)
        in_bulk = ~is_gross(observed, radius)
        kept = in_bulk & (rows.status == OK)
        if not (is_noisy := bool(kept.sum() >= LEAST_ROWS)):
            # Exact rows still show the spread of effects, which rows without data need.
            least = 1e-12 * (float(np.mean(observed.residual[in_bulk] ** 2)) or 1e-100)
            observed, kept = replace(observed, dispersion=observed.dispersion + least), in_bulk
        return ResidualSample(
            rows.take(kept), observed.take(kept), setting, radius, fillers, is_noisy
        )

    @cached_property
    def one_component(self) -> Candidate:
        """The likeliest normal prior."""
        return Candidate(fit_one_component(self.rows), self.rows)

    @cached_property
    def noise_tie(self) -> str | None:
        return describe_tie(self.rows, self.covariates.numbers)

    @cached_property
    def surface_fitter(self) -> SurfaceFitter:
        mean, covariates = self.rows.prior_mean, self.covariates
        scale = float(np.sqrt(mean.var() + np.median(self.rows.noise_variance)))
        typical_noise = None
        if not (self.setting.is_sequential or level_follows_the_lift(covariates)):
            typical_noise = typical_noise_if_safe(
                for_spread(covariates), covariates.numbers, is_for_spread=True
            )
        inputs = SurfaceInputs(float(np.median(mean)), scale, typical_noise)
        return SurfaceFitter(
            inputs, covariates, mean, self.setting.level_counts, self.setting.folds
        )

    def cautious(self, candidate: Candidate) -> Mixture:
        """Its mixture, for an average. A lone variance becomes its posterior mean, never 0."""
        if len(candidate.mixture.weights) > 1:
            return candidate.mixture
        quantiles = _variance_quantiles(candidate, self.setting.design_effect.of_squares)
        return Mixture.single(float(quantiles.mean())) if len(quantiles) else candidate.mixture

    def prior(
        self, name: str, chosen: Candidate, reason: str = ASKED_FOR, null_variance: float = 0.0
    ) -> Prior:
        """The candidate, with all that intervals need of it."""
        mixture, rows, surfaces = chosen.mixture, chosen.rows, None
        if self.setting.is_symmetric:
            mixture = mixture.symmetrised()
        variance = float(self.one_component.mixture.variances[0])
        of_means, of_squares = self.setting.design_effect
        quantiles = np.empty(0)
        if len(mixture.weights) == 1:
            quantiles = _variance_quantiles(chosen, of_squares)
        # In sample, each coefficient flatters the likelihood by about 1 (Akaike, 1974).
        out_of_sample = chosen.log_likelihood - self.setting.fitted_degrees
        least = level_variance(self.rows, self.setting.threshold)
        if chosen.has_grid and not np.isfinite(rows.noise.space.support).any():
            least = max(
                least,
                HUMP_ERRORS * variance_standard_error(self.rows) * np.median(self.rows.spread),
            )
        # An estimated dispersion leaves A in doubt by as much as it could explain.
        pivot = rows.noise.parameters.get("pivot_variance", 0.0)
        least = max(least, rows.noise.relative_error * pivot * float(np.median(self.rows.spread)))
        variances = quantiles if len(quantiles) else mixture.variances[mixture.has_null :]
        narrowest = variances.min() * np.min(rows.spread)
        if chosen.log_spread or chosen.slab_log_odds:
            surfaces = Surfaces(self.surface_fitter.inputs, chosen.log_spread, chosen.slab_log_odds)
        return Prior(
            name,
            reason,
            mixture,
            self.bulk_radius,
            quantiles,
            surfaces=surfaces,
            null_variance=null_variance * mixture.has_null,
            kurtosis=_kurtosis(rows, variance),
            mean_error=fit_mean_error(working_rows(rows, mixture), variance, of_means)
            if self.setting.folds > 1
            else None,
            no_signal=fit_no_signal(self.rows, out_of_sample, self.setting.threshold, of_means),
            overall_rate_variance=self.setting.overall_rate_variance * rows.noise.inflation,
            least_variance=least if least > narrowest else 0.0,
            degrees_of_freedom=chosen.degrees or chosen.mixture.degrees_of_freedom,
        )


def with_random_signs(estimate: Floats) -> Floats:
    """Under a symmetric prior the given signs mean nothing, and may all be positive."""
    return np.asarray(np.abs(estimate) * np.sign(scrambled(len(estimate)) - 0.5))


def _variance_quantiles(fit: Candidate, design_effect: float) -> Floats:
    """Posterior quantiles of a one-component prior's A, or none if A is all but certain."""
    rows, best, room = fit.rows, float(fit.mixture.variances[0]), room_variance(fit.rows)

    def exact(values: Floats) -> Floats:
        return -2 * np.array([log_posterior(rows, a, room) for a in values])

    error = min(variance_standard_error(rows, best), best + room)
    deviance: Callable[[Floats], Floats] = exact
    if best > SMOOTH_ERRORS * error:
        points = best + error * np.linspace(-4, 4, 5)
        deviance = np.polynomial.Polynomial.fit(points, deviance(points), 4)
    quantiles = posterior_quantiles(deviance, best, error, len(rows), design_effect)
    return quantiles if np.ptp(quantiles) >= NEGLIGIBLE_RANGE * best else np.empty(0)


def _kurtosis(rows: Observed, prior_variance: float) -> float:
    """E ε⁴/(E ε²)² for ε = μ − m, one standard error high, since too high only costs width.

    As in Armstrong, Kolesár and Plagborg-Møller (2022), r² − σ² is unbiased for ε², and
    r⁴ − 6σ²r² + 3σ⁴ for ε⁴. Each is weighted by roughly its precision. The least is a normal's 3.
    """
    noise, squares = rows.noise_variance / rows.spread, rows.residual**2 / rows.spread
    unit = float(np.mean(squares) + np.median(noise))
    noise, squares = np.minimum(noise / unit, 1e30), squares / unit
    total = prior_variance / unit + noise
    weight = (total.min() / total) ** 2
    second = np.average(squares - noise, weights=weight)
    fourths, share = squares**2 - 6 * noise * squares + 3 * noise**2, weight**2 / (weight @ weight)
    fourth = share @ fourths
    fourth += np.sqrt(share**2 @ (fourths - fourth) ** 2)
    if not fourth > 0:
        return MOST_KURTOSIS
    return float(np.clip(fourth / max(second, 1e-9) ** 2, 3, MOST_KURTOSIS))
