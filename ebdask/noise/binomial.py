"""Z = `successes`/`trials`, with successes ~ Binomial(trials, μ). φ = 1/trials, V = μ(1 − μ)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaln, xlog1py, xlogy

from ebdask.arrays import Floats, Integers
from ebdask.noise.protocol import MOST_COUNTED, Estimates, InputColumns, Noise, RiskTerms

#: A beta distribution's mean must be strictly between 0 and 1.
EDGE = 1e-12
#: A prior mean near 0 would overrule any success. It stays above this share of the overall rate.
LEAST_RATE_SHARE = 0.02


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
        """By Cantelli's inequality."""
        low = self.means - np.sqrt(self.variances * (1 - probability) / probability)
        high = self.means + np.sqrt(self.variances * probability / (1 - probability))
        return low.min(axis=0).clip(0, 1), high.max(axis=0).clip(0, 1)

    def averaged(self, mean: Floats, variance: Floats) -> "Betas":
        """Near 0 or 1, one beta with the same moments is far from the average of several."""
        return self


class Binomial(Noise):
    support = 0.0, 1.0
    # At 1, a beta distribution has all its mass at 0 and 1.
    most_prior_variance = 0.98
    prior_sample_rows = 40_000
    is_stated = has_outliers = False

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        successes = columns.non_negative("successes", "Successes")
        trials = columns.non_negative("trials", "Trials")
        columns.forbid(trials > MOST_COUNTED, "trials", "huge value", "Trials cannot exceed 1e15.")
        rule = "Successes cannot exceed trials."
        columns.forbid(successes > trials, "successes", "excessive value", rule)
        with np.errstate(all="ignore"):
            is_counted = (trials > 1 / MOST_COUNTED) & ~columns.bad
            return successes / trials, np.where(is_counted, 1 / trials, np.inf), []

    def variance_function(self, mean: Floats | float) -> Floats | float:
        return mean * (1 - mean)

    def inverse_sizes(self, rows: Estimates) -> Floats:
        return rows.dispersion

    def typical_effect(self, rows: Estimates) -> float:
        """The pooled rate's posterior mean under Jeffreys' prior, which is never 0 or 1."""
        trials = 1 / rows.dispersion
        return float((rows.estimate @ trials + 0.5) / (trials.sum() + 1))

    def within_support(self, predicted: Floats, typical_effect: float) -> Floats:
        predicted = _softly_above(predicted, LEAST_RATE_SHARE * typical_effect)
        predicted = 1 - _softly_above(1 - predicted, LEAST_RATE_SHARE * (1 - typical_effect))
        return predicted.clip(EDGE, 1 - EDGE)

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """The beta-binomial: B(α + successes, β + failures) / B(α, β)."""
        prior = self.conjugate(mean, variance)
        after = _updated(prior, rows)
        return np.asarray(betaln(after.alpha, after.beta) - betaln(prior.alpha, prior.beta))

    def conjugate(self, mean: Floats, variance: Floats) -> Betas:
        """α + β = V(mean)/variance − 1. It is kept below 1e9, where `betaln` is still accurate."""
        mean = np.clip(mean, EDGE, 1 - EDGE)
        size = 1 / np.clip(variance / (mean * (1 - mean)), 1e-9, self.most_prior_variance) - 1
        return Betas(mean * size, (1 - mean) * size)

    def posterior(self, rows: Estimates, mean: Floats, variance: Floats) -> tuple[Betas, Floats]:
        prior = self.conjugate(mean, variance)
        size = prior.alpha + prior.beta
        return _updated(prior, rows), size / (size + 1 / rows.dispersion)

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """Z(1 − Z)/(trials − 1) is unbiased for the noise, but needs two trials."""
        trials = 1 / rows.dispersion
        expected = np.maximum(mean * (1 - mean) - variance, 1e-300) / trials
        unbiased = rows.estimate * (1 - rows.estimate) / np.maximum(trials - 1, 1e-9)
        return RiskTerms(np.where(trials >= 2, unbiased, expected), expected, variance / expected)


def _updated(prior: Betas, rows: Estimates) -> Betas:
    trials = 1 / rows.dispersion
    return Betas(prior.alpha + rows.estimate * trials, prior.beta + (1 - rows.estimate) * trials)


def _softly_above(values: Floats, floor: float) -> Floats:
    """Values under twice the floor bend toward it, with a continuous slope."""
    bent = floor * (1 + np.exp(np.minimum(values / floor - 2, 0)))
    return np.where(values > 2 * floor, values, bent)


FAMILY = Binomial
