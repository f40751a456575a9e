"""The fitted structure: arms inform each other within a metric, and then an arm's metrics do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.sparse import NULL_STANDARD_ERRORS
from ebdask.model.rows import OwnMixture
from ebdask.model.structure.gaussian.structure import GaussianStructure, by_name
from ebdask.model.structure.patterns.cells import Layout, Scales
from ebdask.model.structure.patterns.mixture import NORMALS, PatternMixture, as_priors
from ebdask.model.structure.protocol import (
    Conditional,
    LeadingPattern,
    Members,
    MetricPrior,
    MetricRole,
    by_experiment,
)

#: Cells at a time, so that the solver's arrays stay in the processor's cache.
BATCH_CELLS = 49_152
#: A pattern may have missed effects of a metric's own. Intervals allow this share of the least
#: variance that its rows can show.
LEAST_SHARE = 0.5
#: The report shows up to so many patterns, each with this share of the ids or more.
LEADING_PATTERNS, LEADING_SHARE = 8, 0.005


@dataclass(frozen=True)
class PatternStructure:
    #: It also serves each metric that does not borrow from the others.
    arms: GaussianStructure
    mixture: PatternMixture
    scales: Scales
    #: Whether the point mass was asked for. If not, intervals allow that those effects are small.
    has_exact_nulls: bool
    #: As in `GaussianStructure`.
    is_joint: Floats
    risk_errors: Floats

    blocks = staticmethod(by_experiment)

    def condition(self, members: Members, priors: Sequence[MetricPrior]) -> Conditional:
        if not self.arms.best_sign:
            return Conditional(
                np.zeros(len(members), np.float32), own_mixture=self.own(members, priors)
            )
        rows, found = self.arms.likelihoods(members, priors)
        adjustment = self.arms.adjustment(members, priors, rows, found)
        adjusted = members.with_adjustment(adjustment)
        own = self.own(replace(members, rows=adjusted.rows.adjusted()), priors)
        joint = replace(adjusted, rows=replace(adjusted.rows, own_mixture=own))
        loading, prob_best = self.arms.ranked(joint, self.priors(priors), rows, found)
        return Conditional(loading, adjustment, prob_best, own_mixture=own)

    def own(self, members: Members, priors: Sequence[MetricPrior]) -> OwnMixture:
        """Each adjusted row's prior, given the other metrics of its id."""
        layout = Layout.of(members, priors, self.scales)
        unit, found = np.ones(len(members)), np.zeros((3, NORMALS + 1, len(members)), np.float32)
        unit[layout.position], means = (
            layout.unit,
            members.rows.prior_mean[layout.position] / layout.unit,
        )
        for rows, ids, cells in layout.batches(max(BATCH_CELLS // len(priors), 16)):
            noise = np.where(cells.seen, cells.variance, np.inf)
            priors_of_cells = np.array(
                as_priors(*self.mixture.posterior(cells), cells.estimate, noise)
            )
            cell = layout.metric[rows].astype(np.intp) * len(cells) + ids
            own = priors_of_cells.reshape(3, NORMALS + 1, -1).take(cell, axis=2)
            own[1] -= means[rows]
            found[..., layout.position[rows]] = own
        return OwnMixture(unit, found[0], found[1, 1:], found[2, 1:])

    def priors(self, own: Sequence[MetricPrior]) -> Sequence[MetricPrior]:
        shape = Mixture(
            np.full(NORMALS + 1, 1 / (NORMALS + 1)), np.zeros(NORMALS + 1), has_null=True
        )
        found = list(own)
        for metric in np.flatnonzero(self.is_joint).tolist():
            (noise, prior), least = own[metric], float(self.scales.resolutions[metric])
            joint = replace(
                prior,
                marginal=prior,
                mixture=shape,
                variance_quantiles=np.empty(0),
                fold_variances=None,
                null_variance=0.0 if self.has_exact_nulls else NULL_STANDARD_ERRORS * least,
                least_variance=max(prior.least_variance, LEAST_SHARE * least),
            )
            found[metric] = MetricPrior(noise, joint)
        return found

    def role_of(self, metric: int) -> MetricRole:
        own = bool(self.is_joint[metric]), float(self.risk_errors[metric])
        return MetricRole(self.arms.role_of(metric).arm_correlation, *own)

    def summary(self, metrics: Sequence[str]) -> dict[str, Any]:
        mixture = self.mixture
        weights = np.bincount(mixture.kinds, mixture.weights * mixture.scales)
        covariance = sum(
            w * p.covariance for w, p in zip(weights, mixture.patterns[0], strict=True)
        )
        sds = np.sqrt(np.diag(covariance))
        return {
            "effect_correlation": by_name(covariance / np.outer(sds, sds), metrics),
            "noise_correlation": by_name(mixture.noise.covariance, metrics),
        }

    def leading_patterns(self) -> list[LeadingPattern]:
        mixture, found = self.mixture, []
        shares = np.bincount(mixture.kinds, mixture.weights)
        scales = np.bincount(mixture.kinds, mixture.weights * mixture.scales) / shares
        for kind in np.argsort(-shares, kind="stable")[:LEADING_PATTERNS]:
            pattern = mixture.patterns[0][kind].scaled(scales[kind])
            sds, active = np.sqrt(pattern.variances), np.flatnonzero(pattern.is_active)
            signs = np.where(pattern.covariance[np.argmax(sds)] < 0, -1, 1)
            pairs = (pattern.covariance / np.outer(sds, sds).clip(1e-300))[np.ix_(active, active)]
            between = np.abs(pairs[np.triu_indices(len(active), 1)])
            correlation = float(between.mean()) if len(between) else None
            sizes = (signs * sds).round(3).tolist()
            found.append(
                LeadingPattern(share=float(shares[kind]), sizes=sizes, correlation=correlation)
            )
        return [pattern for pattern in found if pattern["share"] >= LEADING_SHARE]
