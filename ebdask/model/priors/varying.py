"""`prior="varying"`: N(m(x), A(x)), where A may depend on σ and on m too."""

from dataclasses import replace

import numpy as np

from ebdask.model.priors.mixture import Mixture, variance_standard_error
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import ASKED_FOR, Candidate, ResidualSample
from ebdask.model.priors.surface import SCORING_STEPS, Likelihood

#: A step that adds less to the log-likelihood is within what one useless parameter would add.
NEEDED_GAIN = 0.5
#: Any change in spread must first beat a constant one by odds of 7 to 1.
FIRST_GAIN = 2.0
#: A row counts in full if its A/(A + σ²) is at least this share of the median row's.
TRUSTED_SHARE = 0.5


def fit_varying(sample: ResidualSample) -> Prior:
    """Where the rows say little about the spread, a fitted one is wild, so it must prove itself."""
    constant = sample.one_component
    varied = with_spread(sample, constant)
    if varied.log_likelihood > constant.log_likelihood + FIRST_GAIN:
        return sample.prior("varying", varied)
    reason = f"{ASKED_FOR} No change in spread fits better out of fold, so A is constant."
    return sample.prior("varying", constant, reason)


def spread_if_promising(sample: ResidualSample, fit: Candidate, needed: float) -> Candidate | None:
    """None unless a spread gains the `needed` log-likelihood. A quick forecast spares most fits."""
    if sample.surface_fitter.expected_gain(spread_likelihood(fit)) < needed:
        return None
    varied = with_spread(sample, fit)
    return varied if varied.log_likelihood > fit.log_likelihood + needed else None


def with_spread(sample: ResidualSample, constant: Candidate) -> Candidate:
    """Fit the log spread and the mixture in turn, while that fits better out of fold."""

    def step(last: Candidate) -> Candidate:
        values = np.zeros(len(last.rows)) if last.rows.log_spread is None else last.rows.log_spread
        surface, values = sample.surface_fitter.step(spread_likelihood(last), values)
        return replace(last.refitted(replace(last.rows, log_spread=values)), log_spread=surface)

    best = step(constant)
    for _ in range(SCORING_STEPS - 1):
        if (following := step(best)).log_likelihood < best.log_likelihood + NEEDED_GAIN:
            break
        best = following
    return best


def spread_likelihood(fit: Candidate) -> Likelihood:
    """In the log spread. A row's information on log A is proportional to (A/(A + σ²))²."""
    mixture, rows = fit.mixture, fit.rows
    if len(mixture.weights) == 1:
        # At A = 0 a factor on A changes nothing, so no slope would lead away from it.
        mixture = Mixture.single(max(float(mixture.variances[0]), variance_standard_error(rows)))
    variances = mixture.variances[:, None] * rows.spread
    trust = np.ones(len(rows))
    if rows.noise.stated:
        # Where noise swamps the effects, a slight error in σ would pass for a change in spread.
        spread = np.maximum(rows.spread, replace(rows, log_spread=None).spread)
        signal = mixture.weights @ mixture.variances * spread
        share = signal / (signal + rows.noise_variance)
        trust = np.minimum(share / (TRUSTED_SHARE * np.median(share)), 1) ** 2
    return Likelihood(
        lambda values: trust * mixture.row_log_likelihoods(replace(rows, log_spread=values)),
        mixture.weights @ (variances / (variances + rows.noise_variance)) ** 2,
    )
