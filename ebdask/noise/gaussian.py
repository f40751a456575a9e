"""Z ~ N(μ, σ²) with σ known, given as `se`, `variance` or `margin`. φ = σ², and V = 1."""

from dataclasses import dataclass
from math import factorial
from statistics import NormalDist

import numpy as np
from scipy.special import eval_hermitenorm, ndtr, ndtri

from ebdask.arrays import Floats, Integers
from ebdask.noise.protocol import Estimates, InputColumns, Noise, RiskTerms

# Fourth powers must stay within float64: beyond these, a value counts as infinite or as zero.
HUGE, TINY = 1e60, 1e-60


@dataclass(frozen=True)
class Normals:
    means: Floats
    variances: Floats

    def _standardised(self, x: Floats | float) -> Floats:
        return (x - self.means) / np.sqrt(self.variances + 1e-300)

    def cdf(self, x: Floats | float) -> Floats:
        return np.asarray(ndtr(self._standardised(x)))

    def density(self, x: Floats) -> Floats:
        z = self._standardised(x).clip(-40, 40)
        return np.asarray(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi * self.variances + 1e-300))

    def select(self, index: tuple[slice, slice | Integers]) -> "Normals":
        return Normals(self.means[index], self.variances[index])

    def tails(self, x: float) -> tuple[Floats, Floats]:
        z = self._standardised(x)
        lesser = ndtr(-np.abs(z))
        return np.where(z > 0, 1 - lesser, lesser), np.where(z < 0, 1 - lesser, lesser)

    def bracket(self, probability: Floats | float) -> tuple[Floats, Floats]:
        quantiles = self.means + np.sqrt(self.variances) * ndtri(probability)
        return quantiles.min(axis=0), quantiles.max(axis=0)

    def averaged(self, mean: Floats, variance: Floats) -> "Normals":
        return Normals(mean[None], variance[None])


class Gaussian(Noise):
    support = -np.inf, np.inf
    prior_sample_rows = 100_000
    is_stated = has_outliers = squares_are_sufficient = True

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        estimate = columns.numbers("estimate")
        infinite = np.abs(estimate) > HUGE
        columns.forbid(infinite, "estimate", "infinite value", "Estimates must be finite.")
        sd = self._standard_deviation(columns)
        sd[sd > HUGE], sd[sd < TINY] = np.inf, 0
        return estimate, sd**2, []

    def _standard_deviation(self, columns: InputColumns) -> Floats:
        if self.form == "variance":
            return np.sqrt(columns.non_negative("variance", "Variances"))
        if self.form == "margin":
            critical_value = NormalDist().inv_cdf((1 + float(columns.given["margin_level"])) / 2)
            return columns.non_negative("margin", "Margins") / critical_value
        return columns.non_negative("se", "Standard errors")

    def variance_function(self, mean: Floats | float) -> float:
        return 1.0

    def typical_effect(self, rows: Estimates) -> float:
        return float(np.median(rows.estimate))

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """Z ~ N(mean, variance + σ²)."""
        total = variance + rows.dispersion
        return np.asarray(-0.5 * (np.log(total) + (rows.estimate - mean) ** 2 / total))

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats, value: Floats, step: Floats
    ) -> tuple[Floats, Floats]:
        precision = 1 / (variance + rows.dispersion)
        by_mean = (rows.estimate - mean) * precision
        return by_mean, 0.5 * variance * (by_mean**2 - precision)

    def moment_scores(self, standardised: Floats, order: int) -> Floats:
        """Hermite polynomials, as in a Gram-Charlier series."""
        return np.asarray(eval_hermitenorm(order, standardised) / np.sqrt(factorial(order)))

    def conjugate(self, mean: Floats, variance: Floats) -> Normals:
        return Normals(mean, variance)

    def posterior(self, rows: Estimates, mean: Floats, variance: Floats) -> tuple[Normals, Floats]:
        """N(B·mean + (1 − B)·Z, B·variance), where B = σ²/(variance + σ²)."""
        noise, z = rows.dispersion, rows.estimate
        kept = np.divide(noise, variance + noise, np.ones(variance.shape), where=noise < np.inf)
        # Measured from the nearer end, a mean stays exact when B is 0 or 1.
        means = np.where(kept < 0.5, z - kept * (z - mean), mean + (1 - kept) * (z - mean))
        return Normals(means, kept * variance), kept

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """By Tweedie's formula, under any prior the slope is the posterior variance over σ²."""
        return RiskTerms(rows.dispersion, rows.dispersion, variance / rows.dispersion)


FAMILY = Gaussian
