"""The fitted structure: what each row gains from its experiment, and which arm is the best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.rows import Adjustment
from ebdask.model.structure.correlations import arm_overlap
from ebdask.model.structure.gaussian.best import prob_best_among_arms, prob_best_of_posteriors
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    MomentMatched,
    Residuals,
    as_adjustment,
    contests_of,
    is_unrepeated,
    likelihood_from_block,
)
from ebdask.model.structure.protocol import (
    Conditional,
    LeadingPattern,
    Members,
    MetricPrior,
    MetricRole,
    by_experiment,
    loadings_from_sums,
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
    #: Without a control, arms are only ranked. Their posteriors change only in a joint fit.
    has_control: bool = True

    blocks = staticmethod(by_experiment)

    def condition(self, members: Members, priors: Sequence[MetricPrior]) -> Conditional:
        rows, found = self.likelihoods(members, priors)
        is_forecast = members.rows.status == PRIOR_ONLY
        adjustment = alone = Adjustment(np.zeros(len(members)), np.where(is_forecast, np.inf, 1))
        if is_adjusted := self.has_control or self.is_joint.any():
            adjustment = self.adjustment(members, priors, rows, found)
        if self.has_control:
            loading, prob_best = self.ranked(
                members.with_adjustment(adjustment), priors, rows, found
            )
            return Conditional(loading, adjustment, prob_best)
        loading, contest = _error_loadings(members, rows, found)
        ranked = members.with_adjustment(alone), priors, rows, found, contest, loading
        prob_best = prob_best_among_arms(*ranked, self.best_sign)
        return Conditional(loading * is_adjusted, adjustment, prob_best)

    def adjustment(
        self, members: Members, priors: Sequence[MetricPrior], rows: Residuals, found: MomentMatched
    ) -> Adjustment:
        return as_adjustment(members, priors, rows, found, self.component_odds)

    def ranked(
        self, members: Members, priors: Sequence[MetricPrior], rows: Residuals, found: MomentMatched
    ) -> tuple[Floats, Floats | None]:
        """For conditioned members: their error loadings, and `prob_best`."""
        loading, contest = _error_loadings(members, rows, found)
        if not self.best_sign:
            return loading, None
        ranking = self.best_sign, self.has_control
        return loading, prob_best_of_posteriors(members, priors, contest, loading, *ranking)

    def priors(self, own: Sequence[MetricPrior]) -> Sequence[MetricPrior]:
        return own

    def role_of(self, metric: int) -> MetricRole:
        arms, error = float(self.correlations.arms[metric]), float(self.risk_errors[metric])
        return MetricRole(arms if arms > 0 else None, bool(self.is_joint[metric]), error)

    def summary(self, metrics: Sequence[str]) -> dict[str, Any]:
        if not self.has_correlations:
            return {}
        effects, noise = self.correlations.effect_loadings, self.correlations.noise_loadings
        overlap = arm_overlap(self.correlations.arms)
        return {
            "effect_correlation": by_name(overlap * (effects @ effects.T), metrics),
            "noise_correlation": by_name(noise @ noise.T, metrics),
        }

    def leading_patterns(self) -> list[LeadingPattern]:
        return []

    def likelihoods(
        self, members: Members, priors: Sequence[MetricPrior]
    ) -> tuple[Residuals, MomentMatched]:
        return (rows := Residuals.of(members, priors)), self._likelihoods(rows)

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


def by_name(correlations: Floats, metrics: Sequence[str]) -> dict[str, dict[str, float]]:
    matrix = np.where(np.eye(len(metrics)), 1, correlations.round(6) + 0.0)
    rows = (dict(zip(metrics, row, strict=True)) for row in matrix.tolist())
    return dict(zip(metrics, rows, strict=True))


def _error_loadings(
    members: Members, rows: Residuals, found: MomentMatched
) -> tuple[Floats, Integers]:
    """Each member's loading, and its contest."""
    loading, contest = np.zeros(len(members), np.float32), contests_of(members)
    loading[rows.position] = loadings_from_sums(
        contest[rows.position], found.correlation_sums
    ).clip(0, 1)
    return loading, contest
