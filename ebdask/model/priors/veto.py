"""A flexible prior takes misstated noise for signal, so any sign of that keeps `auto` normal."""

from dataclasses import replace

import numpy as np

from ebdask.model.noise import noise_of
from ebdask.model.numerics.scatter import find_low_scatter
from ebdask.model.priors.average import Average
from ebdask.model.priors.heavy_tailed import tails_if_promising
from ebdask.model.priors.mixture import fit_one_component
from ebdask.model.priors.sample import Candidate, ResidualSample
from ebdask.model.priors.shape import LEAST_ROWS, with_any_shape
from ebdask.model.rows import Observed

MISSHAPEN_NOISE = (
    "The noise itself looks skewed or otherwise not normal, which would mislead a richer prior."
)
#: A difference in log-likelihood that settles the matter.
CLEAR_MARGIN = 5.0
#: A long tail is as usual in noise as in effects, and costs more if it is taken for theirs. So it
#: stays in doubt unless effects explain it this much better. Flat or humped noise is rare.
LONG_TAIL_MARGIN = 1.0
#: The least kurtosis that counts as a long tail. It allows for chance below the normal's 3.
LEAST_KURTOSIS = 2.7


def doubt_about_the_errors(sample: ResidualSample) -> str | None:
    """Stopping on results shapes the residuals without harming the likelihood, so it is none."""
    rows, harm = sample.rows, "which would mislead a richer prior."
    if len(rows) < LEAST_ROWS or not sample.is_noisy:
        return "There are too few noisy rows to judge a richer prior."
    if not rows.noise.has_normal_residuals:
        return f"The noise is skewed, {harm}"
    if sample.setting.is_sequential or rows.noise.is_selected or not rows.noise.stated:
        return None
    if sample.noise_tie:
        return f"The standard errors follow from the estimates, {harm}"
    # Is mean r²/σ² below 1 by 5% and 3 standard errors, overall or in a quintile of m?
    scores = rows.noise.stated.normal_scores(rows, rows.prior_mean)
    squares = scores[np.argsort(rows.prior_mean, kind="stable")] ** 2
    bands = squares, *np.array_split(squares, 5)
    is_low = any(band.mean() < min(1 - 3 * np.sqrt(2 / len(band)), 0.95) for band in bands)
    if is_low or find_low_scatter(rows, rows.noise.stated):
        return f"Some estimates scatter less than their standard errors say, {harm}"
    return None


def vetted(average: Average) -> Average | None:
    """None if a shape lies in the noise. If it may, only the centred candidates remain.

    Effects show their shape most in the precise rows, and noise in the others. And effects cannot
    give the estimates an edge or a gap that is sharper than σ. So the best prior is compared with
    one shape for all standardised residuals. A varying spread can hide a shape, so it comes second.
    """
    sample, is_in_doubt = average.sample, False
    if np.isfinite(sample.rows.noise.space.support).any() or sample.setting.is_sequential:
        return average  # The noise of counts is known exactly.
    if sample.rows.noise.is_selected:
        return average  # The rule shapes the residuals.
    for varies in (False, True):
        alike = [each for each in average.candidates if bool(each.log_spread) == varies]
        if not (rivals := [each for each in alike if not each.mixture.has_null]):
            continue
        rich = average.best_of(*rivals)
        if len(rich.mixture.weights) == 1 or not (noise := _as_noise(rich, average)):
            is_in_doubt &= rich is not average.weighted[0][1]
            continue
        # A few large effects look skewed by chance, and then a point mass fits as well, in sample.
        held_out, in_sample, margin = noise
        fits = [each.log_likelihood - each.handicap for each in alike if each.mixture.has_null]
        if max(fits, default=-np.inf) > in_sample - CLEAR_MARGIN:
            continue
        if held_out - rich.log_likelihood > CLEAR_MARGIN:
            return None
        is_in_doubt = held_out - rich.log_likelihood > margin
    kept = (each for each in average.candidates if each.mixture.is_centred or not is_in_doubt)
    return replace(average, candidates=tuple(kept))


def _as_noise(rich: Candidate, average: Average) -> tuple[float, float, float] | None:
    """That one shape's log-likelihood, held out and in sample; and the lead that leaves doubt."""
    rows = rich.rows
    total = fit_one_component(rows).variances[0] * rows.spread + rows.noise_variance
    standardised, zeros = rows.residual / np.sqrt(total), np.zeros(len(rows))
    # A quarter of the usual noise smooths the shape, and leaves the rest of it to the mixture.
    noise = zeros + np.median(rows.noise_variance / total) / 4
    alike = Observed(standardised, noise, [], rows.status, noise_of("gaussian"), rows.fold, zeros)
    normal = Candidate(fit_one_component(alike), alike)
    symmetric = average.best_of(normal, tails_if_promising(normal, average.least_gain))
    needed = LONG_TAIL_MARGIN if rich.mixture.is_centred else 0
    if not (shaped := with_any_shape(symmetric, average.sample.covariates.inner_part, needed)):
        return None
    held_out = shaped.log_likelihood - float(np.log(total).sum()) / 2
    # If σ hardly varies, the two fit alike whatever the truth.
    varies = np.ptp(rows.noise_variance) > 0.5 * rows.noise_variance.min()
    has_long_tail = np.mean(standardised**4) > LEAST_KURTOSIS * np.mean(standardised**2) ** 2
    margin = -LONG_TAIL_MARGIN if varies and has_long_tail else CLEAR_MARGIN
    return held_out, held_out + shaped.optimism, margin
