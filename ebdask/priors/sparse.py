"""`prior="sparse"`: a point mass at zero, and a slab of two components for the real effects."""

from dataclasses import replace

import numpy as np

from ebdask.priors.mixture import Mixture, fit_mixture, variance_standard_error
from ebdask.priors.prior import Prior
from ebdask.priors.sample import Candidate, ResidualSample
from ebdask.priors.surface import SCORING_STEPS, Likelihood
from ebdask.rows import Observed

#: What each step of a varying share of nulls must add to the log-likelihood: odds of 7 to 1.
NEEDED_GAIN = 2.0
#: The share of null effects whose estimate is within one σ of 0.
WITHIN_ONE_SD = 0.68


def fit_sparse(sample: ResidualSample) -> Prior:
    return sample.prior("sparse", spike_and_slab(sample))


def share_near_zero(rows: Observed) -> float:
    """Of estimates within one σ of 0."""
    return float(np.mean(rows.estimate**2 < rows.noise_variance))


def spike_and_slab(sample: ResidualSample, spread: Candidate | None = None) -> Candidate:
    """The share of nulls follows the covariates for as long as that fits better out of fold.

    The slab has the varying spread of the other candidate, if one is given.
    """
    rows, fitter = (spread or sample).rows, sample.surface_fitter
    best = Candidate(fit_mixture(rows, _start(sample)), rows, spread.log_spread if spread else None)
    if fitter.expected_gain(_likelihood(best)) < NEEDED_GAIN:
        return best
    log_odds = np.zeros(len(rows))
    for _ in range(SCORING_STEPS):
        surface, log_odds = fitter.step(_likelihood(best), log_odds)
        rows = replace(rows, slab_log_odds=log_odds)
        varied = Candidate(fit_mixture(rows, best.mixture), rows, best.log_spread, surface)
        if varied.log_likelihood < best.log_likelihood + NEEDED_GAIN:
            break
        best = varied
    return best


def _start(sample: ResidualSample) -> Mixture:
    """A narrow slab can pose as the spike, so start with a wide one and every possible null."""
    unit = float(sample.one_component.mixture.variances[0]) + variance_standard_error(sample.rows)
    null = float(np.clip(share_near_zero(sample.rows) / WITHIN_ONE_SD, 0.01, 0.8))
    weights = np.array([null, (1 - null) * 2 / 3, (1 - null) / 3])
    return Mixture(weights, unit * np.array([0, 2, 6]), np.zeros(3), 1 / (1 - null), has_null=True)


def _likelihood(fit: Candidate) -> Likelihood:
    """In the log-odds. A row tells most if its odds are even, and the slab clears its noise."""
    mixture, rows = fit.mixture, fit.rows
    log_weights, means, variances = mixture.components(rows)
    null, slab_square = np.exp(log_weights[0]), (variances + means**2)[1:].mean(axis=0)
    return Likelihood(
        lambda values: mixture.row_log_likelihoods(replace(rows, slab_log_odds=values)),
        null * (1 - null) * (slab_square / (slab_square + rows.noise_variance)) ** 2 + 1e-9,
    )
