"""`prior="sparse"`: a point mass at zero, and a slab of two components for the real effects."""

from dataclasses import replace

import numpy as np

from ebdask.model.priors.mixture import Mixture, fit_mixture, variance_standard_error
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import Candidate, ResidualSample
from ebdask.model.priors.shape import with_any_shape
from ebdask.model.priors.surface import SCORING_STEPS, Likelihood
from ebdask.model.rows import Observed

#: What each step of a varying share of nulls must add to the log-likelihood: odds of 7 to 1.
NEEDED_GAIN = 2.0
#: The share of null effects whose estimate is within one σ of 0.
WITHIN_ONE_SD = 0.68
#: A point mass wins even with this much less log-likelihood, since ignoring real nulls overstates
#: how sure signs are. The second is against a free shape, which is judged on noisy held-out rows.
HEAD_START, HEAD_START_ON_A_SHAPE = 1.0, 3.0
#: Accept a point mass only if its weight exceeds 3/√n: a flexible prior reaches that by chance.
NULLS_BY_CHANCE = 3.0
#: A point mass is not tried unless this share of the estimates is within one σ of 0.
LEAST_SHARE_NEAR_ZERO = 0.1
#: Smaller effects cannot be told from zero, so intervals widen an inferred point mass to a variance
#: of this many times the standard error of Â at A = 0.
NULL_STANDARD_ERRORS = 2.0


def fit_sparse(sample: ResidualSample) -> Prior:
    return sample.prior("sparse", spike_and_slab(sample))


def share_near_zero(rows: Observed) -> float:
    """The share of the estimates within one σ of 0."""
    return float(np.mean(rows.estimate**2 < rows.noise_variance))


def point_mass_if_plausible(sample: ResidualSample) -> Candidate | None:
    least, most = sample.rows.noise.space.support
    if not least < 0 < most or share_near_zero(sample.rows) <= LEAST_SHARE_NEAR_ZERO:
        return None
    return spike_and_slab(sample)


def point_mass_if_as_good(
    sample: ResidualSample, sparse: Candidate | None, rival: Candidate
) -> Candidate | None:
    """Against a rival of any shape, the slab may take any shape too."""
    if sparse is None:
        return None
    if rival.mixture.is_centred:
        # The slab may ignore a useless prior mean, so its rival is also scored about 0, unrefitted.
        about_zero = replace(rival.rows, prior_mean=np.zeros(len(rival.rows)))
        to_beat = max(rival.log_likelihood, rival.mixture.log_likelihood(about_zero))
        return sparse if sparse.log_likelihood > to_beat - HEAD_START else None
    # A slab of the wrong shape makes the share of nulls seem to vary, so that starts afresh.
    constant = sparse
    if sparse.slab_log_odds:
        constant = Candidate(fit_mixture(sample.rows, _start(sample)), sample.rows)
    shaped = with_any_shape(constant, sample.covariates.inner_part, needed=0) or constant
    sparse = max(sparse, shaped, key=lambda fit: fit.log_likelihood)
    is_as_good = sparse.log_likelihood > rival.log_likelihood - HEAD_START_ON_A_SHAPE
    return sparse if is_as_good and has_nulls(sparse) else None


def has_nulls(sparse: Candidate) -> bool:
    share = np.exp(sparse.mixture.components(sparse.rows)[0][0]).mean()
    return bool(share > NULLS_BY_CHANCE / np.sqrt(len(sparse.rows)))


def null_variance(sample: ResidualSample) -> float:
    """The width that intervals give a point mass that was inferred, and not asked for."""
    return NULL_STANDARD_ERRORS * variance_standard_error(sample.rows)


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
    """As a function of the log-odds. A row tells most if its odds are even and its σ is small."""
    mixture, rows = fit.mixture, fit.rows
    log_weights, means, variances = mixture.components(rows)
    null, slab_square = np.exp(log_weights[0]), (variances + means**2)[1:].mean(axis=0)
    return Likelihood(
        lambda values: mixture.row_log_likelihoods(replace(rows, slab_log_odds=values)),
        null * (1 - null) * (slab_square / (slab_square + rows.noise_variance)) ** 2 + 1e-9,
    )
