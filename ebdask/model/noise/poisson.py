"""Z = `events`/`exposure`, with events ~ Poisson(exposure·μ). φ = 1/exposure, and V = μ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import digamma, gammainc, gammaincc, gammaln, xlogy

from ebdask.base.arrays import Floats, Integers
from ebdask.model.noise.counts import (
    CountNoise,
    Rates,
    cantelli_bracket,
    softly_above,
    with_point_mass,
)
from ebdask.model.noise.inputs import MOST_COUNTED, InputColumns
from ebdask.model.noise.protocol import AnyRows, Distributions, Estimates, RiskTerms
from ebdask.model.noise.withheld import Withheld

#: A gamma distribution's mean must be positive.
EDGE = 1e-100
#: A prior's shape, m²/A, stays where `gammaln` is accurate.
LEAST_SHAPE, MOST_SHAPE = 1e-6, 1e9


@dataclass(frozen=True)
class Gammas:
    shape: Floats
    rate: Floats

    @property
    def means(self) -> Floats:
        return self.shape / self.rate

    @property
    def variances(self) -> Floats:
        return self.means / self.rate

    def cdf(self, x: Floats | float) -> Floats:
        return np.asarray(gammainc(self.shape, self.rate * np.maximum(x, 0)))

    def density(self, x: Floats) -> Floats:
        logs = xlogy(self.shape - 1, self.rate * x) - self.rate * x - gammaln(self.shape)
        return np.asarray(np.exp(np.minimum(logs + np.log(self.rate), 600)))

    def select(self, index: tuple[slice, slice | Integers]) -> "Gammas":
        return Gammas(self.shape[index], self.rate[index])

    def tails(self, x: float) -> tuple[Floats, Floats]:
        return self.cdf(x), np.asarray(gammaincc(self.shape, self.rate * max(x, 0)))

    def bracket(self, probability: Floats | float) -> tuple[Floats, Floats]:
        return cantelli_bracket(self, probability, EventRates.support)

    def as_normals(self, weights: Floats) -> None:
        return None

    def averaged(self, mean: Floats, variance: Floats) -> "Gammas":
        """Near 0, one gamma with the same moments is far from the average of several."""
        return self


class EventRates(Rates):
    support = 0.0, np.inf
    most_prior_variance = 1 / LEAST_SHAPE

    def variance_function(self, mean: Floats | float) -> Floats | float:
        return mean

    def link(self, mean: Floats) -> Floats:
        return np.log(np.maximum(mean, EDGE))

    def inverse_link(self, linked: Floats) -> Floats:
        return np.exp(linked)

    def linked_centre(self, mean: Floats, variance: Floats | float) -> Floats:
        return self.link(mean) - variance / 2

    def mean_of_linked(self, centre: Floats, variance: Floats | float) -> Floats:
        return np.exp(centre + variance / 2)

    def with_half_an_event(self, rate: Floats | float, dispersion: Floats | float) -> Any:
        return rate + dispersion / 2

    def within_support(self, predicted: Floats, typical_effect: float) -> Floats:
        return softly_above(predicted, typical_effect)


class Poisson(CountNoise):
    space = EventRates()
    count_option, size_option = "events", "exposure"

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        events = columns.non_negative("events", "Events")
        exposure = columns.non_negative("exposure", "Exposures")
        columns.forbid(events > MOST_COUNTED, "events", "huge value", "Events cannot exceed 1e15.")
        columns.forbid(exposure > 1e30, "exposure", "huge value", "Exposures cannot exceed 1e30.")
        is_exposed = exposure > 1e-30
        is_impossible = (events > 0) & ~is_exposed & ~np.isnan(exposure)
        columns.forbid(is_impossible, "exposure", "zero", "Events need some exposure.")
        with np.errstate(all="ignore"):
            return events / exposure, np.where(is_exposed & ~columns.bad, 1 / exposure, np.inf), []

    def prior_unit(self, rows: Estimates, mean: Floats) -> Floats:
        """Effects differ from their prior means by a factor, as in negative binomial regression."""
        return mean**2

    def unshrunk(self, parsed: Estimates) -> Any:
        from scipy.stats import gamma  # Slow to import, and seldom needed.

        return gamma(parsed.estimate / parsed.dispersion + 0.5, scale=parsed.dispersion)

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """The negative binomial."""
        prior, events = self.conjugate(mean, variance), rows.estimate / rows.dispersion
        odds = prior.rate * rows.dispersion
        with np.errstate(invalid="ignore"):
            logs = gammaln(prior.shape + events) - gammaln(prior.shape) - events * np.log1p(odds)
        return with_point_mass(logs - prior.shape * np.log1p(1 / odds), rows, mean, variance)

    def log_constant(self, rows: Estimates) -> Floats:
        return np.asarray(-gammaln(rows.estimate / rows.dispersion + 1))

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        prior = self.conjugate(mean, variance)
        after = _updated(prior, rows)
        by_shape = digamma(after.shape) - digamma(prior.shape) - np.log(after.rate / prior.rate)
        by_log_mean = prior.rate * (after.means - prior.means)
        is_free = (prior.shape > LEAST_SHAPE) & (prior.shape < MOST_SHAPE)
        # At a fixed mean the shape and the rate change by one factor. The shape is mean²/variance.
        by_log_shape = (prior.shape * by_shape - by_log_mean) * is_free
        by_mean = (by_log_mean + 2 * by_log_shape) / prior.means * (mean > EDGE)
        return self.log_marginal(rows, mean, variance), by_mean, -by_log_shape

    def conjugate(self, mean: Floats, variance: Floats) -> Gammas:
        mean = np.maximum(mean, EDGE)
        shape = np.clip(mean**2 / np.maximum(variance, 1e-300), LEAST_SHAPE, MOST_SHAPE)
        return Gammas(shape, shape / mean)

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        prior = self.conjugate(mean, variance)
        after = _updated(prior, rows)
        return after, prior.rate / after.rate

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """By Robbins's formula the slope is that from this count to the next."""
        expected = np.maximum(mean * rows.dispersion, 1e-300)
        unbiased = rows.estimate * rows.dispersion
        scatter = 2 * (mean**2 + variance) * rows.dispersion**2
        return RiskTerms(unbiased, expected, scatter, variance / expected)

    def stein_slope(
        self, rows: AnyRows, rule: Callable[[AnyRows], Floats], derivative: Floats
    ) -> Floats:
        """Hudson's (1978) identity takes the slope from the count before."""
        step = np.minimum(rows.estimate, rows.dispersion)
        rise = rule(rows) - rule(replace(rows, estimate=rows.estimate - step))
        return np.asarray(np.divide(rise, step, np.array(derivative), where=step > 0))


def _updated(prior: Gammas, rows: Estimates) -> Gammas:
    return Gammas(prior.shape + rows.estimate / rows.dispersion, prior.rate + 1 / rows.dispersion)


class WithheldPoisson(Withheld, Poisson):
    pass


FAMILY, WITHHELD = Poisson, WithheldPoisson
