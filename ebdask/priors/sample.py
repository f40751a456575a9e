"""The bounded sample of out-of-fold residuals that every prior's shape is fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ebdask.arrays import Floats
from ebdask.noise.protocol import OK
from ebdask.noise.ties import describe_tie, typical_noise_if_safe
from ebdask.numerics.outliers import bulk_radius, is_gross
from ebdask.priors.mixture import Mixture, fit_one_component, variance_standard_error
from ebdask.priors.prior import Prior
from ebdask.priors.surface import Surface, SurfaceFitter, SurfaceInputs, Surfaces
from ebdask.priors.variance import LEAST_ROWS, posterior_quantiles
from ebdask.rows import Observed, Rows

ASKED_FOR = "The options ask for it."
#: From this many rows intervals ignore the uncertainty in A, whose standard error is then about
#: 0.6% of A + σ². That is not negligible if A is itself only a few percent of σ².
CERTAIN_ROWS = 50_000
#: Stands for a kurtosis without bound.
MOST_KURTOSIS = 1e6


@dataclass(frozen=True)
class Candidate:
    """A mixture, and the rows that it was fitted to, with the values of any surface."""

    mixture: Mixture
    rows: Observed
    log_spread: Surface | None = None
    slab_log_odds: Surface | None = None

    @cached_property
    def log_likelihood(self) -> float:
        return self.mixture.log_likelihood(self.rows)


class ResidualSample:
    """Noisy rows with their prior means and covariates, without gross outliers."""

    def __init__(
        self, rows: Rows, mean: Floats, level_counts: tuple[int, ...], folds: int, criterion: str
    ) -> None:
        self._level_counts, self._folds, self.criterion = level_counts, folds, criterion
        observed = rows.about(mean)
        self.bulk_radius = bulk_radius(observed.residual)
        in_bulk = ~is_gross(observed, self.bulk_radius)
        kept = in_bulk & (rows.status == OK)
        self.is_noisy = kept.sum() >= LEAST_ROWS
        if not self.is_noisy:
            # Exact rows still show the spread of effects, which rows without data need.
            least = 1e-12 * (float(np.mean(observed.residual[in_bulk] ** 2)) or 1e-100)
            observed, kept = replace(observed, dispersion=observed.dispersion + least), in_bulk
        self.covariates, self.rows = rows.take(kept), observed.take(kept)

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
        typical_noise = typical_noise_if_safe(covariates, covariates.numbers)
        inputs = SurfaceInputs(float(np.median(mean)), scale, typical_noise)
        return SurfaceFitter(inputs, covariates, mean, self._level_counts, self._folds)

    def prior(
        self, name: str, chosen: Candidate, reason: str = ASKED_FOR, null_variance: float = 0.0
    ) -> Prior:
        """The candidate, with all that intervals need of it."""
        mixture, rows, quantiles, surfaces = chosen.mixture, chosen.rows, np.empty(0), None
        if len(mixture.weights) == 1 and len(rows) < CERTAIN_ROWS:
            best = float(mixture.variances[0])

            def deviance(values: Floats) -> Floats:
                return -2 * np.array([Mixture.single(a).log_likelihood(rows) for a in values])

            error = variance_standard_error(rows, best)
            quantiles = posterior_quantiles(deviance, best, error, len(rows))
        if chosen.log_spread or chosen.slab_log_odds:
            surfaces = Surfaces(self.surface_fitter.inputs, chosen.log_spread, chosen.slab_log_odds)
        return Prior(
            name,
            reason,
            mixture,
            self.bulk_radius,
            quantiles,
            surfaces=surfaces,
            null_variance=null_variance,
            kurtosis=_kurtosis(rows, float(self.one_component.mixture.variances[0])),
        )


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
