"""`prior="auto"`: the normal prior, unless out-of-fold residuals clearly call for more.

This is forward selection. Heavy tails, a varying spread and skew are tried in turn, and each stays
if it raises the log-likelihood enough. If any does, a point mass at zero is tried against it.
A flexible prior takes misstated noise for signal, so any sign of that keeps the normal prior. One
sign is skew that lies in the noise, which is why skew is also screened before the spread.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ebdask.noise import noise_of
from ebdask.numerics.scatter import find_low_scatter
from ebdask.priors.heavy_tailed import with_skew, with_tails
from ebdask.priors.mixture import fit_one_component, variance_standard_error
from ebdask.priors.normal import fit_normal
from ebdask.priors.prior import PriorRule
from ebdask.priors.sample import Candidate, ResidualSample
from ebdask.priors.sparse import share_near_zero, spike_and_slab
from ebdask.priors.varying import spread_likelihood, with_spread
from ebdask.rows import Observed

#: Fewer rows hardly fix a variance, let alone a third or a fourth moment.
LEAST_ROWS_FOR_A_SHAPE = 30
#: The gains in log-likelihood that each step must show. For tails and skew, fitted in sample, they
#: are roughly 2% likelihood-ratio tests on one and three effective parameters. The spread is scored
#: out of fold, and needs a likelihood ratio of e⁴ ≈ 55.
TAILS_GAIN, SKEW_GAIN, SPREAD_GAIN = 2.5, 5.0, 4.0
#: On many rows any flaw is significant, so a step must also cut the risk by about this share.
WORTHWHILE_RISK_CUT = 0.003
#: A point mass wins even from this far behind: to ignore real nulls overstates how sure signs are.
NULL_HEAD_START = 1.0
#: A point mass is not tried unless this share of the estimates is within one σ of 0.
LEAST_SHARE_NEAR_ZERO = 0.1
#: Smaller effects cannot be told from zero, so intervals widen an inferred point mass to a variance
#: of this many times the standard error of Â at A = 0.
NULL_STANDARD_ERRORS = 2.0
#: Skewed noise must beat skewed effects by what one useless parameter adds: the mean of χ²₁/2.
SKEWED_NOISE_MARGIN = 0.5


def fit_auto(sample: ResidualSample) -> PriorRule:
    def stay_normal(reason: str) -> PriorRule:
        return fit_normal(sample, reason, may_pool=True)

    if reason := _reason_to_distrust_the_noise(sample):
        return stay_normal(reason)
    normal = sample.one_component
    worthwhile = _worthwhile_gain(normal)
    for_tails, for_skew, for_spread = (
        max(gain * sample.setting.design_effect.of_squares, worthwhile)
        for gain in (TAILS_GAIN, SKEW_GAIN, SPREAD_GAIN)
    )
    # Two steps may ask for this fit, and on most tables neither does.
    point_mass = cache(lambda: _point_mass_if_plausible(sample))

    best = _tails_if_better(normal, for_tails)
    skew_gain = _skew_gain(best, for_skew)
    if skew_gain and _is_skew_in_the_noise(normal, best, skew_gain, point_mass):
        return stay_normal("The noise itself looks skewed, which would mislead a richer prior.")
    if sample.surface_fitter.expected_gain(spread_likelihood(best)) > for_spread:
        varied = with_spread(sample, best)
        if varied.log_likelihood > best.log_likelihood + for_spread:
            # A varying spread can pose as heavy tails, so those are tested again beside it.
            single = replace(varied, mixture=fit_one_component(varied.rows))
            best = _tails_if_better(single, for_tails)
    traits = ["a spread that varies"] if best.log_spread else []
    traits += ["heavy tails"] if len(best.mixture.weights) > 1 else []
    if skew_gain and (skewed := with_skew(best)).log_likelihood > best.log_likelihood + for_skew:
        best, traits = skewed, [*traits, "skew"]
    if not traits:
        return stay_normal("The residuals show no material skew, heavy tails or change in spread.")

    # Any mixture without a point mass is reported as "heavy_tailed", skewed or not.
    name, null_variance = "heavy_tailed" if len(best.mixture.weights) > 1 else "varying", 0.0
    if (sparse := point_mass()) and _is_point_mass_as_good(sparse, best):
        # Lifts grow with their experiment's level, whether or not some are zero.
        if best.log_spread and sample.rows.noise.spread_level(sample.rows) is not None:
            sparse = spike_and_slab(sample, best)
        name, best, traits = "sparse", sparse, ["a point mass at zero"]
        null_variance = NULL_STANDARD_ERRORS * variance_standard_error(sample.rows)
    reason = (
        f"Allowing for {' and '.join(traits)} raises the log-likelihood of {len(best.rows):,} "
        f"out-of-fold residuals by {best.log_likelihood - normal.log_likelihood:,.1f}."
    )
    return sample.prior(name, best, reason, null_variance)


def _reason_to_distrust_the_noise(sample: ResidualSample) -> str | None:
    if len(sample.rows) < LEAST_ROWS_FOR_A_SHAPE or not sample.is_noisy:
        return "There are too few noisy rows to judge a richer prior."
    if sample.noise_tie:
        return "The standard errors follow from the estimates, which would mislead a richer prior."
    if sample.rows.noise.is_stated and _is_underdispersed(sample.rows):
        return (
            "Some estimates scatter less than their standard errors say, "
            "which would mislead a richer prior."
        )
    return None


def _is_underdispersed(rows: Observed) -> bool:
    """Whether mean r²/σ² is below 1 by 5% and 3 standard errors: overall or in a quintile of m.

    Or whether the noisiest rows scatter too little.
    """
    if find_low_scatter(rows):
        return True
    scores = rows.noise.normal_scores(rows, rows.prior_mean)
    squares = scores[np.argsort(rows.prior_mean, kind="stable")] ** 2
    bands = squares, *np.array_split(squares, 5)
    return any(band.mean() < min(1 - 3 * np.sqrt(2 / len(band)), 0.95) for band in bands)


def _worthwhile_gain(normal: Candidate) -> float:
    """A gain of δ in each row's log-likelihood cuts the risk by a share of roughly 4δσ²/A.

    That is for a varying spread; for skew it is 6δσ²/A, and for tails 8δσ²/A. A/σ² is clipped, or
    the bar would vanish when there is no signal, and be out of reach when there is no noise.
    """
    rows = normal.rows
    ratio = float(normal.mixture.variances[0] / np.median(rows.noise_variance / rows.spread))
    return len(rows) * WORTHWHILE_RISK_CUT * float(np.clip(ratio, 0.05, 4)) / 4


def _tails_if_better(normal: Candidate, needed: float) -> Candidate:
    """A score test spares most tables the fit. It is rough, so it need foresee just a third."""
    statistic = _moment_statistic(normal, order=4)
    if statistic is not None and max(statistic, 0) ** 2 / 2 < needed / 3:
        return normal
    heavy = with_tails(normal)
    return heavy if heavy.log_likelihood > normal.log_likelihood + needed else normal


def _skew_gain(fit: Candidate, needed: float) -> float:
    """What skew adds to the log-likelihood of heavy tails, or 0 if that is less than is needed."""
    if fit.rows.noise.is_bounded:  # A component that left the prior mean could cross the bound.
        return 0.0
    statistic = _moment_statistic(fit, order=3)
    if statistic is not None and statistic**2 / 2 < needed / 2:
        return 0.0
    symmetric = fit if len(fit.mixture.weights) > 1 else with_tails(fit)
    gain = with_skew(symmetric).log_likelihood - symmetric.log_likelihood
    return gain if gain > needed else 0.0


def _is_skew_in_the_noise(
    normal: Candidate,
    symmetric: Candidate,
    skew_gain: float,
    point_mass: Callable[[], Candidate | None],
) -> bool:
    """Whether one shape for all standardised residuals gains more from skew, and fits as well.

    Skewed effects show most in the precise rows, and skewed noise in the others. So the two cannot
    be told apart unless σ² varies: the greatest must be 1.5 times the least.
    """
    rows = normal.rows
    if np.ptp(rows.noise_variance) < 0.5 * rows.noise_variance.min():
        return False
    total = normal.mixture.variances[0] * rows.spread + rows.noise_variance
    standardised = rows.residual / np.sqrt(total)
    # A noise variance of 1/4 smooths the shape, and leaves most of it to the mixture.
    zeros = np.zeros(len(rows))
    alike = Observed(
        standardised, zeros + 0.25, [], rows.status, noise_of("gaussian"), rows.fold, zeros
    )
    heavy = with_tails(Candidate(fit_one_component(alike), alike))
    skewed = with_skew(heavy).log_likelihood
    if skewed - heavy.log_likelihood <= skew_gain + SKEWED_NOISE_MARGIN:
        return False
    # A few large effects look skewed by chance, and then tails or a point mass fit as well.
    rival = symmetric.log_likelihood + skew_gain
    if sparse := point_mass():
        rival = max(rival, sparse.log_likelihood + SKEW_GAIN)
    return bool(skewed - np.log(total).sum() / 2 > rival)


def _moment_statistic(fit: Candidate, order: int) -> float | None:
    """The score test's z for the effects' skewness (order 3) or excess kurtosis (4), or None.

    A fit would gain about z²/2 in log-likelihood.
    """
    rows, mixture = fit.rows, fit.mixture
    total = (mixture.weights @ mixture.variances) * rows.spread + rows.noise_variance
    scores = rows.noise.moment_scores(rows.residual / np.sqrt(total), order)
    if scores is None:
        return None
    weight = (rows.spread / total) ** (order / 2)
    weight = weight / weight.max()
    return float(weight @ scores / np.sqrt(weight @ weight))


def _point_mass_if_plausible(sample: ResidualSample) -> Candidate | None:
    if sample.rows.noise.is_bounded or share_near_zero(sample.rows) <= LEAST_SHARE_NEAR_ZERO:
        return None
    return spike_and_slab(sample)


def _is_point_mass_as_good(sparse: Candidate, rival: Candidate) -> bool:
    # The slab may ignore a useless prior mean, so its rival is also scored about 0, unrefitted.
    about_zero = replace(rival.rows, prior_mean=np.zeros(len(rival.rows)))
    to_beat = max(rival.log_likelihood, rival.mixture.log_likelihood(about_zero))
    return sparse.log_likelihood > to_beat - NULL_HEAD_START
