"""Z = `successes`/`trials`, with successes ~ Binomial(trials, μ). φ = 1/trials, V = μ(1 − μ)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc, betaln, digamma, expit, gammaln, logit, xlog1py, xlogy

from ebdask.base.arrays import Floats, Integers
from ebdask.model.noise.counts import (
    CountNoise,
    Rates,
    cantelli_bracket,
    softly_above,
    with_point_mass,
)
from ebdask.model.noise.inputs import MOST_COUNTED, InputColumns
from ebdask.model.noise.protocol import Distributions, Estimates, RiskTerms
from ebdask.model.noise.withheld import Withheld

#: A beta distribution's mean must be strictly between 0 and 1.
EDGE = 1e-12
#: A prior's variance over V(its mean) stays above this, where `betaln` is still accurate.
LEAST_PRIOR_VARIANCE = 1e-9
#: E expit(x) ≈ expit(E x/√(1 + c·Var x)), with this c (Zeger, Liang and Albert, 1988).
ATTENUATION = 0.346


@dataclass(frozen=True)
class Betas:
    alpha: Floats
    beta: Floats

    @property
    def means(self) -> Floats:
        return self.alpha / (self.alpha + self.beta)

    @property
    def variances(self) -> Floats:
        total = self.alpha + self.beta
        return self.alpha * self.beta / total**2 / (total + 1)

    def cdf(self, x: Floats | float) -> Floats:
        return np.asarray(betainc(self.alpha, self.beta, np.clip(x, 0, 1)))

    def density(self, x: Floats) -> Floats:
        logs = xlogy(self.alpha - 1, x) + xlog1py(self.beta - 1, -x)
        return np.asarray(np.exp(np.minimum(logs - betaln(self.alpha, self.beta), 600)))

    def select(self, index: tuple[slice, slice | Integers]) -> "Betas":
        return Betas(self.alpha[index], self.beta[index])

    def tails(self, x: float) -> tuple[Floats, Floats]:
        return self.cdf(x), Betas(self.beta, self.alpha).cdf(1 - x)

    def bracket(self, probability: Floats | float) -> tuple[Floats, Floats]:
        return cantelli_bracket(self, probability, Shares.support)

    def as_normals(self, weights: Floats) -> None:
        return None

    def averaged(self, mean: Floats, variance: Floats) -> "Betas":
        """Near 0 or 1, one beta with the same moments is far from the average of several."""
        return self


class Shares(Rates):
    support = 0.0, 1.0
    # At 1, a beta distribution has all its mass at 0 and 1.
    most_prior_variance = 0.98

    def variance_function(self, mean: Floats | float) -> Floats | float:
        return mean * (1 - mean)

    def link(self, mean: Floats) -> Floats:
        return np.asarray(logit(mean.clip(EDGE, 1 - EDGE)))

    def inverse_link(self, linked: Floats) -> Floats:
        return np.asarray(expit(linked)).clip(EDGE, 1 - EDGE)

    def linked_centre(self, mean: Floats, variance: Floats | float) -> Floats:
        return np.asarray(self.link(mean) * np.sqrt(1 + ATTENUATION * variance))

    def mean_of_linked(self, centre: Floats, variance: Floats | float) -> Floats:
        return self.inverse_link(centre / np.sqrt(1 + ATTENUATION * variance))

    def with_half_an_event(self, rate: Floats | float, dispersion: Floats | float) -> Any:
        return (rate + dispersion / 2) / (1 + dispersion)

    def within_support(self, predicted: Floats, typical_effect: float) -> Floats:
        predicted = softly_above(predicted, typical_effect)
        predicted = 1 - softly_above(1 - predicted, 1 - typical_effect)
        return predicted.clip(EDGE, 1 - EDGE)


class Binomial(CountNoise):
    space = Shares()
    count_option, size_option = "successes", "trials"

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        successes = columns.non_negative("successes", "Successes")
        trials = columns.non_negative("trials", "Trials")
        columns.forbid(trials > MOST_COUNTED, "trials", "huge value", "Trials cannot exceed 1e15.")
        rule = "Successes cannot exceed trials."
        columns.forbid(successes > trials, "successes", "excessive value", rule)
        with np.errstate(all="ignore"):
            is_counted = (trials > 1 / MOST_COUNTED) & ~columns.bad
            return successes / trials, np.where(is_counted, 1 / trials, np.inf), []

    def prior_unit(self, rows: Estimates, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def unshrunk(self, parsed: Estimates) -> Any:
        from scipy.stats import beta  # Slow to import, and seldom needed.

        after = _updated(Betas(np.array(0.5), np.array(0.5)), parsed)
        return beta(after.alpha, after.beta)

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """The beta-binomial: B(α + successes, β + failures) / B(α, β)."""
        prior = self.conjugate(mean, variance)
        after = _updated(prior, rows)
        logs = betaln(after.alpha, after.beta) - betaln(prior.alpha, prior.beta)
        return with_point_mass(logs, rows, mean, variance)

    def log_constant(self, rows: Estimates) -> Floats:
        successes, failures = rows.estimate / rows.dispersion, (1 - rows.estimate) / rows.dispersion
        return np.asarray(-gammaln(successes + 1) - gammaln(failures + 1))

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        prior = self.conjugate(mean, variance)
        after, size, rate = _updated(prior, rows), prior.alpha + prior.beta, prior.means
        by_alpha = digamma(after.alpha) - digamma(prior.alpha)
        by_beta = digamma(after.beta) - digamma(prior.beta)
        by_size = rate * by_alpha + (1 - rate) * by_beta
        by_size += digamma(size) - digamma(after.alpha + after.beta)
        ratio = variance / (rate * (1 - rate))
        is_free = (ratio > LEAST_PRIOR_VARIANCE) & (ratio < Shares.most_prior_variance)
        by_log_variance = -(size + 1) * by_size * is_free
        by_mean = size * (by_alpha - by_beta) - by_log_variance * (1 / rate - 1 / (1 - rate))
        is_inside = (mean > EDGE) & (mean < 1 - EDGE)
        return self.log_marginal(rows, mean, variance), by_mean * is_inside, by_log_variance

    def conjugate(self, mean: Floats, variance: Floats) -> Betas:
        """α + β = V(mean)/variance − 1."""
        mean = np.clip(mean, EDGE, 1 - EDGE)
        ratio = variance / (mean * (1 - mean))
        size = 1 / np.clip(ratio, LEAST_PRIOR_VARIANCE, Shares.most_prior_variance) - 1
        return Betas(mean * size, (1 - mean) * size)

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        prior = self.conjugate(mean, variance)
        size = prior.alpha + prior.beta
        return _updated(prior, rows), size / (size + 1 / rows.dispersion)

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """Z(1 − Z)/(trials − 1) is unbiased for the noise, but needs two trials."""
        trials = 1 / rows.dispersion
        expected = np.maximum(mean * (1 - mean) - variance, 1e-300) / trials
        unbiased = rows.estimate * (1 - rows.estimate) / np.maximum(trials - 1, 1e-9)
        unbiased = np.where(trials >= 2, unbiased, expected)
        return RiskTerms(unbiased, expected, 2 * expected**2, variance / expected)


def _updated(prior: Betas, rows: Estimates) -> Betas:
    trials = 1 / rows.dispersion
    return Betas(prior.alpha + rows.estimate * trials, prior.beta + (1 - rows.estimate) * trials)


class WithheldBinomial(Withheld, Binomial):
    pass


FAMILY, WITHHELD = Binomial, WithheldBinomial
