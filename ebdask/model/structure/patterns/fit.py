"""Fit a joint model of the metrics: one normal pattern, unless a mixture of them is called for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.hashing import mix
from ebdask.model.priors.average import DEPARTURE_COST
from ebdask.model.structure.borrowing import judge_borrowing, stein_risks
from ebdask.model.structure.correlations import PairSums, excess_risk_from_estimated_correlation
from ebdask.model.structure.gaussian.contrasts import Residuals
from ebdask.model.structure.gaussian.fit import GaussianRule
from ebdask.model.structure.gaussian.metrics import Moments, fit_one_pattern
from ebdask.model.structure.gaussian.structure import GaussianStructure
from ebdask.model.structure.patterns.cells import Cells, Layout, Scales
from ebdask.model.structure.patterns.mixture import FittedMixture, fit_mixture_of_patterns
from ebdask.model.structure.patterns.solver import Pattern
from ebdask.model.structure.patterns.structure import PatternStructure
from ebdask.model.structure.protocol import (
    FittedStructure,
    Members,
    MetricPrior,
    by_experiment,
    draw_experiments,
)

#: The ids that a mixture is fitted to, and their cells, empty ones included.
MOST_IDS, MOST_CELLS = 10_000, 600_000
#: With fewer ids, or with more factors in a given noise correlation, one pattern serves.
LEAST_IDS, MOST_NOISE_FACTORS = 30, 64
#: Where each metric's own prior is normal, a mixture is first tried on so many ids. It must gain
#: this log-likelihood in each cell.
TRIAL_IDS, WORTHWHILE_GAIN = 3_000, 0.002


@dataclass(frozen=True)
class JointRule:
    arms: GaussianRule
    #: By metric and factor, for the noise's correlations.
    noise_loadings: Floats | Literal["estimate"]
    #: The option `prior`, or `normal` for the classical estimator.
    prior: str

    blocks = staticmethod(by_experiment)
    draw = staticmethod(draw_experiments)

    def fit(
        self, sample: Members, priors: Sequence[MetricPrior], are_levels: Mask
    ) -> FittedStructure:
        members = sample.take(np.lexsort((sample.metric, sample.arm, mix(sample.experiment))))
        rows, alone = Residuals.of(members, priors), self.arms.within_metrics(members, priors)
        moments = Moments.of(rows, alone, self.noise_loadings)
        may_mix = self.prior != "normal" and moments.noise_loadings.shape[1] <= MOST_NOISE_FACTORS
        if may_mix and (found := self._mixture(members, priors, alone, moments, are_levels)):
            return found
        return fit_one_pattern(members, priors, rows, alone, moments)

    def _mixture(
        self,
        members: Members,
        priors: Sequence[MetricPrior],
        alone: GaussianStructure,
        moments: Moments,
        are_levels: Mask,
    ) -> FittedStructure | None:
        before = members
        if alone.best_sign:
            adjustment = alone.adjustment(members, priors, *alone.likelihoods(members, priors))
            before = members.with_adjustment(adjustment)
            members = replace(members, rows=before.rows.adjusted())
        layout = Layout.of(members, priors, scales := Scales.of(members, priors))
        first = np.flatnonzero(layout.id < min(MOST_IDS, MOST_CELLS // len(priors)))
        cells = layout.cells(first, layout.id[first])
        if len(cells) < LEAST_IDS or len(priors) < 2 or not moments.is_paired.any():
            return None
        overall = list(map(Pattern.of_correlations, moments.effects.by_fold))
        noise = Pattern.of_correlations(moments.noise_loadings)
        is_estimated = isinstance(self.noise_loadings, str)

        def fitted(some: Cells) -> FittedMixture:
            return fit_mixture_of_patterns(some, scales, overall, noise, is_estimated, are_levels)

        if all(len(prior.mixture.weights) == 1 for _, prior in priors):
            found = fitted(trial := cells.head(TRIAL_IDS))
            needed = max(DEPARTURE_COST, WORTHWHILE_GAIN * trial.seen.sum())
            if found.gains.sum() - len(found.mixture.weights) < needed:
                return None
        found = fitted(cells)

        everyone = np.ones(len(priors), bool)
        of_metrics = scales, self.prior == "sparse", everyone, np.zeros(len(priors))
        structure = PatternStructure(alone, found.mixture, *of_metrics)
        joint = replace(
            before, rows=replace(before.rows, own_mixture=structure.own(members, priors))
        )
        risks = stein_risks(joint, structure.priors(priors)), stein_risks(before, priors)
        excess = np.zeros(len(priors))
        if is_estimated:
            excess = _excess_from_noise(cells, found.variances, found.mixture.noise)
        is_joint, errors, remarks = judge_borrowing(before, *risks, excess, moments.is_paired)
        if not is_joint.any():
            return FittedStructure(alone, int(alone.correlations.arms.any()), remarks)
        degrees = -(-len(found.mixture.weights) // len(priors))
        degrees += is_estimated * found.mixture.noise.loadings.shape[1]
        structure = replace(structure, is_joint=is_joint, risk_errors=errors)
        return FittedStructure(structure, degrees, remarks)


def _excess_from_noise(cells: Cells, variances: Floats, noise: Pattern) -> Floats:
    """Noise can be told from effects as far as ids differ in their likely shares of each."""
    metric, ids = np.nonzero(cells.seen)
    shares = (variances / (variances + cells.sd**2))[metric, ids]
    values = np.ones(len(ids)), np.sqrt(shares), np.sqrt(1 - shares)
    sums = PairSums.of(ids, metric, *values, 0 * ids, (1, len(variances)), 1.0)
    usual = np.bincount(metric, shares, len(variances)) / np.maximum(cells.seen.sum(axis=1), 1)
    return excess_risk_from_estimated_correlation(sums, usual, noise.loadings.shape[1])
