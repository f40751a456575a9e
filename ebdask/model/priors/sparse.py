"""`prior="sparse"`: a point mass at zero, and a slab with heavy tails for the real effects."""

from dataclasses import replace

import numpy as np

from ebdask.model.priors.heavy_tailed import tails_start
from ebdask.model.priors.mixture import Mixture, variance_standard_error
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import Candidate, ResidualSample
from ebdask.model.priors.surface import SCORING_STEPS, Likelihood
from ebdask.model.rows import Observed

#: What each step of a varying share of nulls must add to the log-likelihood: odds of 7 to 1.
NEEDED_GAIN = 2.0
#: The log-likelihood that the slab's three free centres gain by chance.
SLAB_OPTIMISM = 1.5
#: The share of null effects whose estimate is within one σ of 0.
WITHIN_ONE_SD = 0.68
#: Smaller effects cannot be told from zero, so intervals widen an inferred point mass to a variance
#: of this many times the standard error of Â at A = 0.
NULL_STANDARD_ERRORS = 2.0


def fit_sparse(sample: ResidualSample) -> Prior:
    return sample.prior("sparse", spike_and_slab(sample, null_rows=0)[1])


def may_have_nulls(rows: Observed) -> bool:
    least, most = rows.noise.space.support
    return least < 0 < most and _most_nulls(rows) > 0.15


def null_variance(sample: ResidualSample) -> float:
    """The width that intervals give a point mass that was inferred, and not asked for."""
    return NULL_STANDARD_ERRORS * variance_standard_error(sample.rows)


def spike_and_slab(sample: ResidualSample, null_rows: int) -> tuple[Candidate, Candidate]:
    """With one share of nulls; and with one that follows the covariates, if that fits better.

    The slab can ignore a useless prior mean. What that gains is no evidence of a point mass.
    """
    rows, fitter, normal = sample.rows, sample.surface_fitter, sample.one_component
    optimism = SLAB_OPTIMISM * sample.setting.design_effect.of_means
    if may_have_nulls(rows):
        about_zero = replace(rows, prior_mean=np.zeros(len(rows)))
        optimism += max(normal.mixture.log_likelihood(about_zero) - normal.log_likelihood, 0)
    start = Candidate(_start(sample), rows, kind="sparse", optimism=optimism, null_rows=null_rows)
    best = constant = start.refitted(rows)
    if fitter.expected_gain(_likelihood(best)) < NEEDED_GAIN:
        return constant, best
    log_odds = np.zeros(len(rows))
    for _ in range(SCORING_STEPS):
        surface, log_odds = fitter.step(_likelihood(best), log_odds)
        varied = replace(
            best.refitted(replace(rows, slab_log_odds=log_odds)), slab_log_odds=surface
        )
        if varied.log_likelihood < best.log_likelihood + NEEDED_GAIN:
            break
        best = varied
    return constant, best


def _most_nulls(rows: Observed) -> float:
    return float(np.mean(rows.estimate**2 < rows.noise_variance)) / WITHIN_ONE_SD


def _start(sample: ResidualSample) -> Mixture:
    """A narrow slab can pose as the spike, so start with a wide one and every possible null."""
    null = float(np.clip(_most_nulls(sample.rows), 0.01, 0.8))
    slab = tails_start(sample.one_component)
    weights, variances = (
        np.append(null, (1 - null) * slab.weights),
        np.append(0, 4 * slab.variances),
    )
    return Mixture(weights, variances, 0 * weights, 1 / (1 - null), has_null=True)


def _likelihood(fit: Candidate) -> Likelihood:
    """As a function of the log-odds. A row tells most if its odds are even and its σ is small."""
    mixture, rows = fit.mixture, fit.rows
    log_weights, means, variances = mixture.components(rows)
    null, slab_square = np.exp(log_weights[0]), (variances + means**2)[1:].mean(axis=0)
    return Likelihood(
        lambda values: mixture.row_log_likelihoods(replace(rows, slab_log_odds=values)),
        null * (1 - null) * (slab_square / (slab_square + rows.noise_variance)) ** 2 + 1e-9,
    )
