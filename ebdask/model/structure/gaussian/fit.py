"""Fit how an experiment's arms depend on each other, to a sample of whole experiments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, Mask, positions_by_code
from ebdask.model.numerics.search import minimise_from_grid
from ebdask.model.priors.mixture import softmax_and_logsumexp
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    Residuals,
    covariances,
    grids_of,
    likelihood_from_block,
)
from ebdask.model.structure.gaussian.joint import joint_posterior
from ebdask.model.structure.gaussian.scales import (
    SCALES,
    fit_component_odds,
    fit_scale_weights,
    scale_weights_by_metric,
)
from ebdask.model.structure.gaussian.structure import GaussianStructure
from ebdask.model.structure.protocol import (
    FittedStructure,
    Members,
    MetricPrior,
    by_experiment,
    draw_experiments,
)

#: Arms' effects are never taken to agree more closely than this.
MOST_ARM_CORRELATION = 0.995


@dataclass(frozen=True)
class GaussianRule:
    best_sign: int
    has_control: bool
    #: Whether the arms' posteriors use each other. Those that are only ranked keep their own.
    adjusts: bool

    blocks = staticmethod(by_experiment)
    draw = staticmethod(draw_experiments)

    def fit(
        self, sample: Members, priors: Sequence[MetricPrior], are_levels: Mask
    ) -> FittedStructure:
        members = sample.take(np.lexsort((sample.metric, sample.arm, sample.experiment)))
        structure = self.within_metrics(members, priors)
        return FittedStructure(
            structure, int(structure.correlations.arms.any()), [()] * len(priors)
        )

    def within_metrics(self, members: Members, priors: Sequence[MetricPrior]) -> GaussianStructure:
        rows, metrics = Residuals.of(members, priors), len(priors)
        # Where no arms share an experiment, there are no others to have a scale.
        is_normal = np.array([len(p.mixture.weights) == 1 or not self.best_sign for _, p in priors])
        scales = np.ones(1) if is_normal.all() else SCALES
        arms = np.zeros(metrics)
        for metric, positions in positions_by_code(np.where(rows.is_observed, rows.metric, -1)):
            own = replace(rows.take(positions), metric=np.zeros(len(positions), np.intp))
            arms[metric] = _arm_correlation(own, np.ones(1) if is_normal[metric] else SCALES)
        known = Correlations(arms, np.zeros((metrics, 0)), np.zeros((metrics, 0)))
        by_scale = likelihood_from_block(rows, known, scales, across_metrics=False)
        weights = scale_weights_by_metric(by_scale, rows.metric, metrics)
        weights[is_normal] = scales == 1
        odds = np.ones((metrics, len(scales), 1))
        if self.adjusts and len(scales) > 1:
            found = by_scale.averaged(weights[rows.metric].T)
            odds = fit_component_odds(members, priors, rows, found)
        no_borrowing = np.zeros(metrics, bool), np.zeros(metrics), False
        ranking = self.best_sign, self.has_control
        return GaussianStructure(known, scales, weights, odds, *no_borrowing, *ranking)


def _arm_correlation(rows: Residuals, scales: Floats) -> float:
    """For one metric: the posterior mode under a Beta(1.5, 2) prior, which is never 0 or 1."""
    grids = [grid for grid in grids_of(rows, across_metrics=False) if len(grid.rows) > 1]
    if not grids:
        return 0.0
    observed = [(grid.of(rows.residual), grid.of(rows.is_observed)) for grid in grids]

    def loss(correlation: float) -> float:
        known = Correlations(np.array([correlation]), np.zeros((1, 0)), np.zeros((1, 0)))
        pieces = []
        for grid, values in zip(grids, observed, strict=True):
            effects, noise = covariances(rows, grid, known)
            each = (joint_posterior(*values, effects.scaled(scale), noise) for scale in scales)
            pieces.append([joint.log_likelihood for joint in each])
        logs = np.hstack(pieces)
        _, mixed = softmax_and_logsumexp(np.log(fit_scale_weights(logs))[:, None] + logs)
        return -float(mixed.sum() + np.log(correlation) / 2 + np.log1p(-correlation))

    return minimise_from_grid(loss, np.linspace(1e-4, MOST_ARM_CORRELATION, 4), tolerance=2e-3)
