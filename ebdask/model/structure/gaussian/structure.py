"""The fitted Gaussian structure, and what each row gains from the rest of its experiment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.noise.protocol import CONTROL
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.structure.gaussian.best import normal_stand_in, probability_best
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    MomentMatched,
    as_adjustment,
    contests_of,
    is_unrepeated,
    likelihood_from_block,
)
from ebdask.model.structure.gaussian.correlations import arm_overlap
from ebdask.model.structure.gaussian.residuals import Residuals
from ebdask.model.structure.protocol import (
    Blocks,
    Conditional,
    Members,
    MetricPrior,
    MetricRole,
    by_experiment,
)


@dataclass(frozen=True)
class GaussianStructure:
    correlations: Correlations
    #: Factors on the variances of an experiment's other effects, and their weights by metric.
    scales: Floats
    scale_weights: Floats
    #: By metric, scale and component of its prior: the factor on that component's weight. These
    #: make an effect likelier to be large where the experiment's other effects are large.
    component_odds: Floats
    #: By metric: whether it borrows from the others.
    is_joint: Mask
    #: By metric: the error in its stated risk that an estimated noise correlation adds.
    risk_errors: Floats
    #: Whether the correlations between metrics are known well enough to be stated.
    has_correlations: bool
    #: For `prob_best`: 1 if higher is better, −1 if lower is, and 0 if there are no arms to rank.
    best_sign: int

    @property
    def blocks(self) -> Blocks:
        return by_experiment

    def condition(self, members: Members, priors: Sequence[MetricPrior]) -> Conditional:
        rows, contest = Residuals.of(members, priors), contests_of(members)
        found = self._likelihoods(rows)
        adjustment = as_adjustment(members, priors, rows, found, self.component_odds)
        loading = np.zeros(len(members), np.float32)
        loading[rows.position] = _error_loadings(contest[rows.position], found.correlation_sums)
        if not self.best_sign:
            return Conditional(loading, adjustment, None)
        adjusted = members.with_adjustment(adjustment)
        prob_best = _prob_best(adjusted, priors, contest, loading, self.best_sign)
        return Conditional(loading, adjustment, prob_best)

    def role_of(self, metric: int) -> MetricRole:
        arms, error = float(self.correlations.arms[metric]), float(self.risk_errors[metric])
        return MetricRole(arms if arms > 0 else None, bool(self.is_joint[metric]), error)

    def summary(self, metrics: Sequence[str]) -> dict[str, Any]:
        def by_name(loadings: Floats, factor: Floats | float) -> dict[str, dict[str, float]]:
            matrix = factor * (loadings @ loadings.T)
            np.fill_diagonal(matrix, 1)
            rows = (dict(zip(metrics, r, strict=True)) for r in (matrix.round(6) + 0.0).tolist())
            return dict(zip(metrics, rows, strict=True))

        if not self.has_correlations:
            return {}
        known = self.correlations
        return {
            "effect_correlation": by_name(known.effect_loadings, arm_overlap(known.arms)),
            "noise_correlation": by_name(known.noise_loadings, 1.0),
        }

    def _likelihoods(self, rows: Residuals) -> MomentMatched:
        """A metric that does not borrow from the others still informs them."""

        def matched(some: Residuals, across_metrics: bool) -> MomentMatched:
            by_scale = likelihood_from_block(some, self.correlations, self.scales, across_metrics)
            return by_scale.averaged(self.scale_weights.T[:, some.metric])

        if not (is_joint := self.is_joint[rows.metric]).any():
            return matched(rows, across_metrics=False)
        is_linked = is_unrepeated(rows)
        joint = matched(rows.where(is_linked), across_metrics=True)
        if not (is_alone := ~(is_joint & is_linked)).any():
            return joint
        found = np.empty((3 + len(self.scales), len(rows)))
        found[:, is_linked] = np.vstack(joint)
        found[:, is_alone] = np.vstack(matched(rows.where(is_alone), across_metrics=False))
        return MomentMatched(found[0], found[1], found[2], found[3:])


def _error_loadings(contest: Integers, correlation_sums: Floats) -> Floats:
    """Loadings on one factor that give these sums of correlations, exactly if all are equal."""
    arms, total = np.bincount(contest), np.bincount(contest, correlation_sums)
    size = np.sqrt(np.maximum(total * (arms - 1) / np.maximum(arms, 1), 1e-12))
    return np.asarray((correlation_sums / size[contest]).clip(0, 1))


def _prob_best(
    members: Members,
    priors: Sequence[MetricPrior],
    contest: Integers,
    loading: Floats,
    sign: int,
) -> Floats:
    """NaN for a metric without a fit. If a control has several rows, they split its share."""
    mean, sd = np.zeros((2, len(members)))
    for _, positions, rows, prior in members.by_metric(priors):
        # Each lift is taken as normal, and turned so that higher is better.
        posterior = Posterior(rows, prior)
        (above, at_least, _), sd[positions] = posterior.sides(0.0), posterior.sd
        beats_control = above if sign > 0 else 1 - at_least
        mean[positions] = normal_stand_in(sign * posterior.mean, sd[positions], beats_control)
    is_control = members.rows.status == CONTROL
    controls, arms = np.bincount(contest, is_control), np.flatnonzero(~is_control)
    of_arms, of_controls = probability_best(
        contest[arms], mean[arms], sd[arms], loading[arms], len(controls)
    )
    found = (of_controls / np.maximum(controls, 1))[contest]
    found[arms] = of_arms
    return np.where(members.metric >= 0, found, np.nan)
