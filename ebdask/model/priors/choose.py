"""From the `prior` option to a rule. `auto` keeps the normal prior unless rows call for more.

`auto` is forward selection: heavy tails, a varying spread and any other shape are tried in turn.
Each stays if it raises the log-likelihood enough. A point mass at zero is then tried against them.
A flexible prior takes misstated noise for signal, so any sign of that keeps the normal prior. One
sign is a shape that lies in the noise, which is why shapes are also tried before the spread.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal

import numpy as np

from ebdask.base.arrays import Integers
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import StatedErrors
from ebdask.model.numerics.scatter import find_low_scatter
from ebdask.model.priors.heavy_tailed import TAILS_GAIN, fit_heavy_tailed, tails_if_better
from ebdask.model.priors.mixture import fit_one_component
from ebdask.model.priors.normal import fit_normal
from ebdask.model.priors.prior import Prior, PriorRule
from ebdask.model.priors.sample import ASKED_FOR, Candidate, ResidualSample
from ebdask.model.priors.shape import LEAST_ROWS, with_any_shape
from ebdask.model.priors.sparse import (
    fit_sparse,
    has_nulls,
    null_variance,
    point_mass_if_as_good,
    point_mass_if_plausible,
    spike_and_slab,
)
from ebdask.model.priors.varying import FIRST_GAIN, fit_varying, spread_likelihood, with_spread
from ebdask.model.rows import Observed
from ebdask.options.fitting import Options

#: The log-likelihood that these steps must gain on held-out rows. For the spread, it is odds of 55.
SHAPE_GAIN, SPREAD_GAIN = 2.5, 4.0
#: On many rows any flaw is significant, so a step must also cut the risk by about this share.
WORTHWHILE_RISK_CUT = 0.003
MISSHAPEN_NOISE = (
    "The noise itself looks skewed or otherwise not normal, which would mislead a richer prior."
)
NO_DEPARTURE = "The residuals show no material departure from normal effects of one spread."
#: A difference in log-likelihood that settles the matter.
CLEAR_MARGIN = 5.0
#: A long tail is as usual in noise as in effects, and costs more if it is taken for theirs. So it
#: stays in doubt unless effects explain it this much better. Flat or humped noise is rare.
LONG_TAIL_MARGIN = 1.0
#: The least kurtosis that counts as a long tail. It allows for chance below the normal's 3.
LEAST_KURTOSIS = 2.7


def choose_rule(options: Options) -> Callable[[ResidualSample], PriorRule]:
    # A criterion, or an in-sample fit, asks for the classical estimator.
    is_classical = options.folds == 1 or options.criterion != "sure"
    return fit_normal if is_classical and options.prior == "auto" else RULES[options.prior]


def fit_auto(sample: ResidualSample) -> PriorRule:
    if reason := _reason_to_distrust_the_noise(sample):
        return fit_normal(sample, reason, may_pool=True)
    # Two steps may ask for this fit, and on most tables neither does.
    point_mass = cache(lambda: point_mass_if_plausible(sample))
    best, source = _select(sample, point_mass)
    if source == "noise":
        return fit_normal(sample, MISSHAPEN_NOISE, may_pool=True)
    name, traits = "varying", ["a spread that varies"] if best.log_spread else []
    if not best.mixture.is_centred:
        name, traits = "nonparametric", [*traits, "a shape other than the normal"]
    elif len(best.mixture.weights) > 1:
        name, traits = "heavy_tailed", [*traits, "heavy tails"]
    if not traits:
        return fit_normal(sample, NO_DEPARTURE, may_pool=True)

    # A slab would take up a shape that may be the noise's.
    sparse = None if source == "either" else point_mass_if_as_good(sample, point_mass(), best)
    if sparse:
        # Lifts grow with their experiment's level, whether or not some are zero.
        is_lift = sample.rows.noise.spread_level(sample.rows) is not None
        if is_lift and best.log_spread and best.mixture.is_centred:
            sparse = spike_and_slab(sample, best)
        name, best, traits = "sparse", sparse, ["a point mass at zero"]
    gain = best.log_likelihood - sample.one_component.log_likelihood
    reason = (
        f"Allowing for {' and '.join(traits)} raises the log-likelihood of {len(best.rows):,} "
        f"out-of-fold residuals by {gain:,.1f}."
    )
    return sample.prior(name, best, reason, null_variance(sample) if sparse else 0.0)


def _select(
    sample: ResidualSample, point_mass: Callable[[], Candidate | None]
) -> tuple[Candidate, str | None]:
    """The best prior without a point mass, and where any departure from the normal shape lies."""
    worthwhile, splits = _worthwhile_gain(sample.one_component), sample.covariates.inner_part
    for_tails, for_shape, for_spread = (
        max(gain * sample.setting.design_effect.of_squares, worthwhile)
        for gain in (TAILS_GAIN, SHAPE_GAIN, SPREAD_GAIN)
    )

    def try_a_shape(centred: Candidate) -> tuple[Candidate, str | None]:
        rich = with_any_shape(centred, splits, for_shape) or centred
        if len(rich.mixture.weights) == 1:
            return centred, None
        # Tails are checked too: noise may have a shape that no effects could give it.
        source = source_of_shape(rich, splits, point_mass)
        return rich if source == "effects" else centred, source

    centred = tails_if_better(sample.one_component, for_tails)
    best, source = try_a_shape(centred)
    if source == "noise":
        return best, source
    if sample.surface_fitter.expected_gain(spread_likelihood(centred)) > for_spread:
        varied = with_spread(sample, centred)
        if varied.log_likelihood > centred.log_likelihood + for_spread:
            # A varying spread can pose as heavy tails, so those are tested again beside it.
            single = replace(varied, mixture=fit_one_component(varied.rows))
            return try_a_shape(tails_if_better(single, for_tails))
    return best, source


def _reason_to_distrust_the_noise(sample: ResidualSample) -> str | None:
    if len(sample.rows) < LEAST_ROWS or not sample.is_noisy:
        return "There are too few noisy rows to judge a richer prior."
    if sample.noise_tie:
        return "The standard errors follow from the estimates, which would mislead a richer prior."
    if (stated := sample.rows.noise.stated) and _is_underdispersed(sample.rows, stated):
        return (
            "Some estimates scatter less than their standard errors say, "
            "which would mislead a richer prior."
        )
    return None


def _is_underdispersed(rows: Observed, stated: StatedErrors) -> bool:
    """Whether mean r²/σ² is below 1 by 5% and 3 standard errors: overall or in a quintile of m.

    Or whether the noisiest rows scatter too little.
    """
    if find_low_scatter(rows, stated):
        return True
    scores = stated.normal_scores(rows, rows.prior_mean)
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


def fit_nonparametric(sample: ResidualSample) -> Prior:
    """As `auto`, but any gain on held-out rows admits a shape, and the noise is taken on trust."""
    best = tails_if_better(sample.one_component, TAILS_GAIN)
    if (varied := with_spread(sample, best)).log_likelihood > best.log_likelihood + FIRST_GAIN:
        best = varied
    reason = f"{ASKED_FOR} No shape fits better out of fold than a symmetric one."
    if shaped := with_any_shape(best, sample.covariates.inner_part, needed=0):
        best, reason = shaped, ASKED_FOR
    is_normal = best is sample.one_component
    if not is_normal and (
        sparse := point_mass_if_as_good(sample, point_mass_if_plausible(sample), best)
    ):
        reason = f"{ASKED_FOR} It includes a point mass at zero."
        return sample.prior("nonparametric", sparse, reason, null_variance(sample))
    return sample.prior("nonparametric", best, reason)


def source_of_shape(
    rich: Candidate, inner_part: Integers, point_mass: Callable[[], Candidate | None]
) -> Literal["effects", "noise", "either"]:
    """Whether a shape in the residuals lies in the noise, where a prior would take it for signal.

    Effects show their shape most in the precise rows, and noise in the others. And effects cannot
    give the estimates an edge or a gap that is sharper than σ. So a rich prior is compared with one
    shape for all standardised residuals.
    """
    rows = rich.rows
    if np.isfinite(rows.noise.space.support).any():  # The noise of counts is known exactly.
        return "effects"
    total = fit_one_component(rows).variances[0] * rows.spread + rows.noise_variance
    standardised, zeros = rows.residual / np.sqrt(total), np.zeros(len(rows))
    # A quarter of the usual noise smooths the shape, and leaves the rest of it to the mixture.
    noise = zeros + np.median(rows.noise_variance / total) / 4
    alike = Observed(standardised, noise, [], rows.status, noise_of("gaussian"), rows.fold, zeros)
    symmetric = tails_if_better(Candidate(fit_one_component(alike), alike), TAILS_GAIN)
    needed = LONG_TAIL_MARGIN if rich.mixture.is_centred else 0
    if (misshapen := with_any_shape(symmetric, inner_part, needed)) is None:
        return "effects"
    log_likelihood = misshapen.log_likelihood - np.log(total).sum() / 2
    lead = log_likelihood - rich.log_likelihood
    # If σ hardly varies, the two fit alike whatever the truth.
    varies = np.ptp(rows.noise_variance) > 0.5 * rows.noise_variance.min()
    has_long_tail = np.mean(standardised**4) > LEAST_KURTOSIS * np.mean(standardised**2) ** 2
    if lead < (-LONG_TAIL_MARGIN if varies and has_long_tail else CLEAR_MARGIN):
        return "effects"
    # A few large effects look skewed by chance, and then a point mass fits as well, in sample.
    in_sample, sparse = log_likelihood + misshapen.optimism, point_mass()
    if sparse and has_nulls(sparse) and sparse.log_likelihood > in_sample - CLEAR_MARGIN:
        return "effects"
    return "noise" if lead > CLEAR_MARGIN else "either"


RULES: dict[str, Callable[[ResidualSample], PriorRule]] = {
    "auto": fit_auto,
    "normal": fit_normal,
    "varying": fit_varying,
    "heavy_tailed": fit_heavy_tailed,
    "sparse": fit_sparse,
    "nonparametric": fit_nonparametric,
}
