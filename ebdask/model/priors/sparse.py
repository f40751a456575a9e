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
#: A narrow component near 0 can pose as a point mass, which would make signs too sure. With these
#: pseudo-rows an inferred point mass is as large as the data allow (Stephens, 2017).
NULL_ROWS = 4
#: Selection hides most nulls, so the rows that remain bound their share more loosely.
SELECTED_NULL_ROWS = 9
#: More tests than this behind each selected row are unlikely, in proportion to their number.
TESTS_PER_SELECTED_ROW = 1e4
#: The share of null effects whose estimate is within one σ of 0.
WITHIN_ONE_SD = 0.68
#: Smaller effects cannot be told from zero, so intervals widen an inferred point mass to a variance
#: of this many times the standard error of Â at A = 0.
NULL_STANDARD_ERRORS = 2.0


def fit_sparse(sample: ResidualSample) -> Prior:
    """Each component of the slab has a centre of its own."""
    start = _start(sample.one_component)
    start = replace(start, mixture=replace(start.mixture, offsets=0 * start.mixture.weights))
    return sample.prior("sparse", spike_and_slab(sample, start)[1])


def may_have_nulls(rows: Observed) -> bool:
    least, most = rows.noise.space.support
    return least < 0 < most and (rows.noise.is_selected or _most_nulls(rows) > 0.15)


def with_point_mass(
    sample: ResidualSample, normal: Candidate, rival: Candidate, needed: float
) -> tuple[Candidate, Candidate]:
    """For an average, whose best centred prior on these rows is the `rival`.

    The slab has one centre, which gains 1 by chance. It can also ignore a prior mean that is only
    noise. Neither gain is evidence of a point mass.
    """
    if normal.rows.noise.is_selected:  # The prior mean is then the slab's, and suits no rival.
        handicap, null_rows = _log_odds_against_selected_nulls(normal.rows), SELECTED_NULL_ROWS
    else:
        about_zero = replace(rival.rows, prior_mean=np.zeros(len(rival.rows)))
        handicap = max(rival.mixture.log_likelihood(about_zero) - rival.log_likelihood, 0)
        null_rows = NULL_ROWS
    handicap += sample.setting.design_effect.of_means
    start = replace(_start(normal), handicap=handicap, null_rows=null_rows)
    return spike_and_slab(sample, start, needed)


def _log_odds_against_selected_nulls(rows: Observed) -> float:
    """At a genome-wide cutoff, even a few would need far more tests than anyone runs."""
    chance = np.exp(rows.noise.log_kept(rows, np.zeros(1), np.zeros(1))[0]).mean()
    return max(-float(np.log(TESTS_PER_SELECTED_ROW * chance)), 0)


def null_variance(rows: Observed) -> float:
    """The width that intervals give a point mass that was inferred, and not asked for."""
    return NULL_STANDARD_ERRORS * variance_standard_error(rows)


def spike_and_slab(
    sample: ResidualSample, start: Candidate, needed: float = -np.inf
) -> tuple[Candidate, Candidate]:
    """With one share of nulls; and with one that follows the covariates, if that fits better.

    The second is not refined once the `needed` log-likelihood is out of its reach.
    """
    rows, fitter = start.rows, sample.surface_fitter
    best = constant = start.refitted(rows)
    if fitter.expected_gain(_likelihood(best)) < NEEDED_GAIN:
        return constant, best
    log_odds = np.zeros(len(rows))
    for _ in range(SCORING_STEPS):
        surface, log_odds = fitter.step(_likelihood(best), log_odds)
        varied = best.refitted(replace(rows, slab_log_odds=log_odds))
        if (gain := varied.log_likelihood - best.log_likelihood) < NEEDED_GAIN:
            break
        best = replace(varied, slab_log_odds=surface)
        if best.log_likelihood + SCORING_STEPS * gain < needed:
            break
    return constant, best


def _most_nulls(rows: Observed) -> float:
    return float(np.mean(rows.estimate**2 < rows.noise_variance)) / WITHIN_ONE_SD


def selected_start(rows: Observed, normal: Mixture, null: float = 1 / 3) -> Mixture:
    """With this share of the selected rows null. Their prior mean is that of the slab already."""
    slab = tails_start(Candidate(normal, rows))
    variances = np.append(0, slab.variances + np.median(rows.noise_variance / rows.spread))
    start = Mixture(np.append(null, (1 - null) * slab.weights), variances, has_null=True)
    log_kept = rows.noise.log_kept(rows, *start.components(rows)[1:])[0]
    weights = start.weights / np.exp(log_kept).mean(axis=1).clip(1e-100)
    return replace(start, weights=weights / weights.sum())


def _start(normal: Candidate) -> Candidate:
    """A narrow slab can pose as the spike, so start with a wide one and every possible null."""
    if normal.rows.noise.is_selected:
        return replace(normal, mixture=selected_start(normal.rows, normal.mixture), kind="sparse")
    null, slab = float(np.clip(_most_nulls(normal.rows), 0.01, 0.8)), tails_start(normal)
    weights = np.append(null, (1 - null) * slab.weights)
    mixture = Mixture(weights, np.append(0, 4 * slab.variances), slab.offsets, 1 / (1 - null), True)
    return replace(normal, mixture=mixture, kind="sparse")


def _likelihood(fit: Candidate) -> Likelihood:
    """As a function of the log-odds. A row tells most if its odds are even and its σ is small."""
    mixture, rows = fit.mixture, fit.rows
    log_weights, means, variances = mixture.components(rows)
    if rows.noise.is_selected:
        log_weights = log_weights + rows.noise.log_kept(rows, means, variances)[0]
        log_weights -= mixture.log_kept(rows)
    null, slab_square = np.exp(log_weights[0]), (variances + means**2)[1:].mean(axis=0)
    return Likelihood(
        lambda values: mixture.row_log_likelihoods(replace(rows, slab_log_odds=values)),
        null * (1 - null) * (slab_square / (slab_square + rows.noise_variance)) ** 2 + 1e-9,
    )
