"""How an experiment's rows depend on each other, and what each row gains from that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Floats, Integers, Mask
from ebdask.model.noise.protocol import CONTROL, EXACT
from ebdask.model.posterior.distribution import sides_of
from ebdask.model.posterior.update import allow_for_estimation, update
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Adjustment, Observed
from ebdask.model.structure.gaussian.best import normal_stand_in, probability_best
from ebdask.model.structure.gaussian.contrasts import (
    Averaged,
    Correlations,
    as_adjustment,
    blocks_of,
    is_unrepeated,
    weigh,
)
from ebdask.model.structure.protocol import Members, MetricPrior, Residuals


@dataclass(frozen=True)
class Dependence:
    correlations: Correlations
    #: Factors on the variances of an experiment's other effects, and their weights by metric.
    scales: Floats
    scale_weights: Floats
    #: By metric, scale and component of its prior: the factor on that component's weight. By these,
    #: an effect is likelier to be large where the experiment's others are.
    component_odds: Floats
    #: By metric: whether it borrows from the others.
    is_joint: Mask
    #: By metric: the error in its stated risk that an estimated noise correlation adds.
    risk_errors: Floats
    #: Whether the correlations between metrics are known well enough to be stated.
    has_correlations: bool = False


@dataclass(frozen=True)
class Pooled(Columns):
    """What each row takes from its experiment."""

    #: The product of two arms' loadings is the correlation of their posterior errors.
    error_loading: Floats
    adjustment: Adjustment
    prob_best: Floats | None


def pool(
    members: Members,
    priors: Sequence[MetricPrior],
    dependence: Dependence,
    best: int | None,
) -> Pooled:
    """`best` asks for `prob_best`: it is 1 if higher is better, and −1 if lower is."""
    rows, block = Residuals.of(members, priors), blocks_of(members)
    found = _weighed(rows, dependence)
    adjustment = as_adjustment(members, priors, rows, found, dependence.component_odds)
    loading = np.zeros(len(members), np.float32)
    loading[rows.position] = _error_loadings(block[rows.position], found.correlation_sums)
    if best is None:
        return Pooled(loading, adjustment, None)
    adjusted = members.with_adjustment(adjustment)
    return Pooled(loading, adjustment, _prob_best(adjusted, priors, block, loading, best))


def _weighed(rows: Residuals, dependence: Dependence) -> Averaged:
    """A metric that does not borrow from the others still informs them."""

    def weighed(some: Residuals, across_metrics: bool) -> Averaged:
        evidence = weigh(some, dependence.correlations, dependence.scales, across_metrics)
        return evidence.averaged(dependence.scale_weights.T[:, some.metric])

    if not (is_joint := dependence.is_joint[rows.metric]).any():
        return weighed(rows, across_metrics=False)
    is_linked = is_unrepeated(rows)
    joint = weighed(rows.where(is_linked), across_metrics=True)
    if not (is_alone := ~(is_joint & is_linked)).any():
        return joint
    found = np.empty((3 + len(dependence.scales), len(rows)))
    found[:, is_linked] = np.vstack(joint)
    found[:, is_alone] = np.vstack(weighed(rows.where(is_alone), across_metrics=False))
    return Averaged(found[0], found[1], found[2], found[3:])


def _error_loadings(block: Integers, correlation_sums: Floats) -> Floats:
    """One factor with these sums of correlations: exactly so if the correlations are equal."""
    arms, total = np.bincount(block), np.bincount(block, correlation_sums)
    size = np.sqrt(np.maximum(total * (arms - 1) / np.maximum(arms, 1), 1e-12))
    return np.asarray((correlation_sums / size[block]).clip(0, 1))


def _prob_best(
    members: Members,
    priors: Sequence[MetricPrior],
    block: Integers,
    loading: Floats,
    sign: int,
) -> Floats:
    """NaN in a metric without a fit. Several controls share theirs, and an absent one keeps it."""
    mean, sd = np.zeros((2, len(members)))
    for _, positions, rows, prior in members.by_metric(priors):
        mean[positions], sd[positions] = _merits(rows.adjusted(), prior, sign)
    is_control = members.rows.status == CONTROL
    controls, arms = np.bincount(block, is_control), np.flatnonzero(~is_control)
    of_arms, of_controls = probability_best(
        block[arms], mean[arms], sd[arms], loading[arms], len(controls)
    )
    found = (of_controls / np.maximum(controls, 1))[block]
    found[arms] = of_arms
    return np.where(members.metric >= 0, found, np.nan)


def _merits(rows: Observed, prior: Prior, sign: int) -> tuple[Floats, Floats]:
    """The mean and sd of a normal for each lift, turned so that higher is better."""
    posterior = allow_for_estimation(update(rows, prior), rows, prior)
    above, at_least, _ = sides_of(rows, posterior, prior, 0.0)
    is_exact = rows.status == EXACT
    mean = sign * np.where(is_exact, rows.estimate, posterior.mean)
    sd = np.where(is_exact, 0, np.sqrt(posterior.variance))
    return normal_stand_in(mean, sd, above if sign > 0 else 1 - at_least), sd
