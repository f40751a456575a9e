"""From the `prior` option to a rule. `auto` fits a list of candidates, and averages them."""

from collections.abc import Callable
from dataclasses import replace

from ebdask.model.priors.average import Average
from ebdask.model.priors.heavy_tailed import fit_heavy_tailed, tails_if_promising
from ebdask.model.priors.mixture import fit_one_component
from ebdask.model.priors.normal import fit_normal
from ebdask.model.priors.prior import PriorRule
from ebdask.model.priors.sample import ASKED_FOR, Candidate, ResidualSample
from ebdask.model.priors.shape import with_any_shape
from ebdask.model.priors.sparse import (
    fit_sparse,
    may_have_nulls,
    null_variance,
    with_point_mass,
)
from ebdask.model.priors.varying import fit_varying, spread_if_promising
from ebdask.model.priors.veto import MISSHAPEN_NOISE, doubt_about_the_errors, vetted
from ebdask.options.fitting import Options

NO_DEPARTURE = "The residuals show no material departure from normal effects of one spread."


def choose_rule(options: Options) -> Callable[[ResidualSample], PriorRule]:
    # A criterion, or an in-sample fit, asks for the classical estimator.
    is_classical = options.folds == 1 or options.criterion != "sure"
    return fit_normal if is_classical and options.prior == "auto" else RULES[options.prior]


def fit_auto(sample: ResidualSample) -> PriorRule:
    if reason := doubt_about_the_errors(sample):
        return fit_normal(sample, reason, may_pool=True)
    average = vetted(candidates(Average.of(sample)))
    if average is None or average.kinds.keys() == {"normal"}:
        return fit_normal(sample, NO_DEPARTURE if average else MISSHAPEN_NOISE, may_pool=True)
    name = next(iter(average.kinds))
    return sample.prior(name, average.merged(), average.reason, null_variance(sample.rows))


def fit_nonparametric(sample: ResidualSample) -> PriorRule:
    """As `auto`, but a free shape starts at even odds, and the noise is taken on trust."""
    average = candidates(replace(Average.of(sample), shape_is_free=True))
    reason = f"{ASKED_FOR} {average.reason}"
    return sample.prior("nonparametric", average.merged(), reason, null_variance(sample.rows))


def candidates(average: Average) -> Average:
    """From the normal prior, add every richer one that could get some of the weight."""
    sample, needed = average.sample, average.least_gain

    def shaped(simple: Candidate) -> Candidate | None:
        return with_any_shape(simple, sample.covariates.inner_part, average.least_shape_gain)

    singles = [sample.one_component]
    centred = []
    for single in singles:
        heavy = tails_if_promising(single, needed)
        centred.append(average.best_of(single, heavy))
        average = average.including(single, heavy, shaped(centred[-1]))
        if len(singles) == 1 and (varied := spread_if_promising(sample, centred[0], needed)):
            # A varying spread can pose as heavy tails, so those are fitted afresh beside it.
            singles.append(replace(varied, mixture=fit_one_component(varied.rows), kind="varying"))
    if average.is_plainly_normal or not may_have_nulls(sample.rows):
        return average
    for single, rival in zip(singles, centred, strict=True):
        constant, sparse = with_point_mass(sample, single, rival, average.least_log_likelihood)
        average = average.including(constant, sparse if sparse.slab_log_odds else None)
        has_shape = any(each.base is rival for each in average.candidates)
        # A slab of the wrong shape also makes the share of nulls seem to vary.
        if (has_shape or sparse.slab_log_odds) and not single.log_spread:
            # Beside a grid the slab's tails add nothing, so it pays only for those of its rival.
            both = shaped(constant)
            average = average.including(both and replace(both, base=rival))
    return average


RULES: dict[str, Callable[[ResidualSample], PriorRule]] = {
    "auto": fit_auto,
    "normal": fit_normal,
    "varying": fit_varying,
    "heavy_tailed": fit_heavy_tailed,
    "sparse": fit_sparse,
    "nonparametric": fit_nonparametric,
}
