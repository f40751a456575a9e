"""`prior="auto"`: the normal prior, unless out-of-fold residuals clearly call for more.

This is forward selection. Heavy tails, a varying spread and any other shape are tried in turn, and
each stays if it raises the log-likelihood enough. A point mass at zero is then tried against them.
A flexible prior takes misstated noise for signal, so any sign of that keeps the normal prior. One
sign is a shape that lies in the noise, which is why shapes are also tried before the spread.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ebdask.numerics.scatter import find_low_scatter
from ebdask.priors.heavy_tailed import TAILS_GAIN, tails_if_better
from ebdask.priors.misshapen_noise import source_of_shape
from ebdask.priors.mixture import fit_one_component
from ebdask.priors.normal import fit_normal
from ebdask.priors.prior import PriorRule
from ebdask.priors.sample import Candidate, ResidualSample
from ebdask.priors.shape import LEAST_ROWS, with_any_shape
from ebdask.priors.sparse import (
    null_variance,
    point_mass_if_as_good,
    point_mass_if_plausible,
    spike_and_slab,
)
from ebdask.priors.varying import spread_likelihood, with_spread
from ebdask.rows import Observed

#: The log-likelihood that these steps must gain on held-out rows. For the spread, it is odds of 55.
SHAPE_GAIN, SPREAD_GAIN = 2.5, 4.0
#: On many rows any flaw is significant, so a step must also cut the risk by about this share.
WORTHWHILE_RISK_CUT = 0.003


def fit_auto(sample: ResidualSample) -> PriorRule:
    def stay_normal(reason: str) -> PriorRule:
        return fit_normal(sample, reason, may_pool=True)

    if reason := _reason_to_distrust_the_noise(sample):
        return stay_normal(reason)
    normal = sample.one_component
    worthwhile = _worthwhile_gain(normal)
    for_tails, for_shape, for_spread = (
        max(gain * sample.setting.design_effect.of_squares, worthwhile)
        for gain in (TAILS_GAIN, SHAPE_GAIN, SPREAD_GAIN)
    )
    # Two steps may ask for this fit, and on most tables neither does.
    point_mass = cache(lambda: point_mass_if_plausible(sample))

    def try_a_shape(centred: Candidate) -> tuple[Candidate | None, str | None]:
        splits = sample.covariates.inner_part
        shaped = with_any_shape(centred, splits, for_shape)
        # Tails are checked too: noise may have a shape that no effects could give it.
        rich = shaped or centred
        source = (
            source_of_shape(rich, splits, point_mass) if len(rich.mixture.weights) > 1 else None
        )
        return shaped if source == "effects" else None, source

    best = tails_if_better(normal, for_tails)
    shaped, source = try_a_shape(best)
    if (
        source != "noise"
        and sample.surface_fitter.expected_gain(spread_likelihood(best)) > for_spread
    ):
        varied = with_spread(sample, best)
        if varied.log_likelihood > best.log_likelihood + for_spread:
            # A varying spread can pose as heavy tails, so those are tested again beside it.
            single = replace(varied, mixture=fit_one_component(varied.rows))
            best = tails_if_better(single, for_tails)
            shaped, source = try_a_shape(best)
    if source == "noise":
        return stay_normal(
            "The noise itself looks skewed or otherwise not normal, which would mislead a richer "
            "prior."
        )
    traits = ["a spread that varies"] if best.log_spread else []
    name = "varying"
    if shaped:
        name, best, traits = "nonparametric", shaped, [*traits, "a shape other than the normal"]
    elif len(best.mixture.weights) > 1:
        name, traits = "heavy_tailed", [*traits, "heavy tails"]
    if not traits:
        return stay_normal(
            "The residuals show no material departure from normal effects of one spread."
        )

    # A slab would take up a shape that may be the noise's.
    sparse = None if source == "either" else point_mass_if_as_good(sample, point_mass(), best)
    if sparse:
        # Lifts grow with their experiment's level, whether or not some are zero.
        if (
            best.log_spread
            and not shaped
            and sample.rows.noise.spread_level(sample.rows) is not None
        ):
            sparse = spike_and_slab(sample, best)
        name, best, traits = "sparse", sparse, ["a point mass at zero"]
    reason = (
        f"Allowing for {' and '.join(traits)} raises the log-likelihood of {len(best.rows):,} "
        f"out-of-fold residuals by {best.log_likelihood - normal.log_likelihood:,.1f}."
    )
    return sample.prior(name, best, reason, null_variance(sample) if sparse else 0.0)


def _reason_to_distrust_the_noise(sample: ResidualSample) -> str | None:
    if len(sample.rows) < LEAST_ROWS or not sample.is_noisy:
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
