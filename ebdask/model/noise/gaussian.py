"""Z ~ N(μ, σ²) with σ known, in any of its spellings. φ = σ², and V = 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import eval_hermitenorm, ndtr, ndtri

from ebdask.base.arrays import Floats, Integers
from ebdask.model.noise.inputs import InputColumns
from ebdask.model.noise.protocol import (
    Distributions,
    Estimates,
    Noise,
    RiskTerms,
    Sampling,
    StatedErrors,
)
from ebdask.model.noise.selection import log_kept, read_cutoffs
from ebdask.model.noise.standard_errors import read_with_errors, unit_that_hides_errors


@dataclass(frozen=True)
class Normals:
    means: Floats
    variances: Floats

    def _standardised(self, x: Floats | float) -> Floats:
        return (x - self.means) / np.sqrt(self.variances + 1e-300)

    def cdf(self, x: Floats | float) -> Floats:
        return np.asarray(ndtr(self._standardised(x)))

    def density(self, x: Floats) -> Floats:
        z = self._standardised(x).clip(-20, 20)  # Numbers that underflow are slow.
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

    def as_normals(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        return weights, self.means, self.variances


class Gaussian(Noise):
    @property
    def stated(self) -> StatedErrors | None:
        return self

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """A selected row's cutoff comes last, here and in the families that extend this one."""
        return ("cutoff",) * self.is_selected

    @property
    def prior_sample_rows(self) -> int:
        return 15_000 if self.is_selected else 100_000

    @property
    def squares_are_sufficient(self) -> bool:
        return not self.is_selected

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        estimate, error = read_with_errors(columns, degrees := np.array([np.inf]))
        return estimate, error**2, self._cutoffs(columns, estimate, error, degrees)

    def _cutoffs(self, columns: InputColumns, *stated: Floats) -> list[Floats]:
        return [read_cutoffs(columns, self.parameters, *stated)] if self.is_selected else []

    def fitted(self, sample: Estimates, given: frozenset[str]) -> "Gaussian":
        unit = unit_that_hides_errors(np.sqrt(sample.dispersion)) if "se" in given else 0
        return self.with_parameters(rounding_unit=unit) if unit else self

    def dispersion(self, parsed: Estimates) -> Floats:
        """An error that was rounded to 0 is up to half a unit, and the estimate was rounded too.

        So its variance is taken as (unit/2)², and every row gets the rounding's unit²/12.
        """
        if not (unit := self.parameters.get("rounding_unit")):
            return parsed.dispersion
        return np.asarray(np.maximum(parsed.dispersion, unit**2 / 4) + unit**2 / 12)

    def variance_function(self, mean: Floats | float) -> float:
        return 1.0

    def sampling(self, parsed: Estimates, effect: Floats) -> Sampling:
        return Sampling(parsed.dispersion)

    def unshrunk(self, parsed: Estimates) -> Any:
        from scipy.stats import t  # Slow to import, and seldom needed.

        variance, degrees, _ = self.sampling(parsed, parsed.estimate)
        return t(np.inf if degrees is None else degrees, parsed.estimate, np.sqrt(variance))

    def normal_scores(self, rows: Estimates, mean: Floats) -> Floats:
        return (rows.estimate - mean) / np.sqrt(self._variances(rows))

    def test_statistics(self, rows: Estimates) -> Floats:
        return self.normal_scores(rows, np.zeros(1))

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """Z ~ N(mean, variance + σ²)."""
        total = variance + self._variances(rows)
        found = (rows.estimate - mean) ** 2 / total
        found += np.log(total)
        found *= -0.5
        return np.asarray(found)

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        precision, residual = 1 / (variance + self._variances(rows)), rows.estimate - mean
        by_mean = residual * precision
        value = 0.5 * (np.log(precision) - residual * by_mean)
        return value, by_mean, 0.5 * variance * (by_mean**2 - precision)

    def log_kept(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        side, cutoff = self.parameters["selected_side"], rows.ancillary[-1]
        return log_kept(side, cutoff, mean, variance, *self._noise_grid(rows, mean, variance))

    def _noise_grid(self, rows: Estimates, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """Values of σ² down a new first axis, and their prior weights."""
        shape = np.broadcast(mean, variance, rows.estimate).shape
        return np.broadcast_to(self._variances(rows), (1, *shape)), np.ones(1)

    def own_scores(self, rows: Estimates, threshold: Floats) -> Floats:
        """A selected row's tail probability is conditional on its selection."""
        z = self.normal_scores(rows, threshold)
        if not self.is_selected:
            return z
        side = self.parameters["selected_side"]
        kept = np.exp(self.log_kept(rows, threshold, np.zeros(1))[0])
        way = side or np.sign(rows.estimate)
        beyond = np.clip(ndtr(-way * z) / kept, 1e-300, 1 - 1e-16)
        return np.asarray(-way * ndtri(beyond))

    def kurtosis_scores(self, standardised: Floats) -> Floats | None:
        """The fourth Hermite polynomial, as in a Gram-Charlier series."""
        if not self.squares_are_sufficient:
            return None
        return np.asarray(eval_hermitenorm(4, standardised) / np.sqrt(24))

    def conjugate(self, mean: Floats, variance: Floats) -> Normals:
        return Normals(mean, variance)

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        return normal_posterior(rows.estimate, self._variances(rows), mean, variance)

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """By Tweedie's formula, under any prior the slope is the posterior variance over σ²."""
        noise = self._variances(rows)
        return RiskTerms(noise, noise, 2 * noise**2, variance / noise)

    def _variances(self, rows: Estimates) -> Floats:
        return rows.dispersion


def normal_posterior(
    z: Floats, noise: Floats, mean: Floats, variance: Floats
) -> tuple[Normals, Floats]:
    """N(B·mean + (1 − B)·Z, B·variance), and B = σ²/(variance + σ²)."""
    noise = np.minimum(noise, 1e300)
    kept = noise / (variance + noise)
    return Normals(shrunken(z, mean, kept), kept * variance), kept


def shrunken(z: Floats, mean: Floats, kept: Floats) -> Floats:
    """In this form it is exact when the weight that the mean keeps is 0 or 1."""
    return np.asarray(kept * mean + (1 - kept) * z)


FAMILY = Gaussian
