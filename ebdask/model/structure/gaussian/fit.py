"""Fit how an experiment's rows depend on each other, to a sample of whole experiments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ebdask.base.arrays import Floats, positions_by_code
from ebdask.model.numerics.search import minimise_from_grid
from ebdask.model.priors.mixture import softmax_and_logsumexp
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    Residuals,
    covariances,
    grids_of,
    likelihood_from_block,
)
from ebdask.model.structure.gaussian.corrections import (
    SCALES,
    fit_across_metrics,
    fit_component_odds,
    fit_scale_weights,
    scale_weights_by_metric,
    stein_risks,
)
from ebdask.model.structure.gaussian.joint import joint_posterior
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
    #: By metric and factor, for the noise's correlations. With None, only arms inform each other.
    noise_loadings: Floats | Literal["estimate"] | None
    best_sign: int
    has_control: bool = True

    blocks = staticmethod(by_experiment)
    draw = staticmethod(draw_experiments)

    def fit(self, sample: Members, priors: Sequence[MetricPrior]) -> FittedStructure:
        members = sample.take(np.lexsort((sample.metric, sample.arm, sample.experiment)))
        rows, metrics = Residuals.of(members, priors), len(priors)
        is_normal = np.array([len(prior.mixture.weights) == 1 for _, prior in priors])
        scales = np.ones(1) if is_normal.all() else SCALES
        arms = np.zeros(metrics)
        for metric, positions in positions_by_code(np.where(rows.is_observed, rows.metric, -1)):
            own = replace(rows.take(positions), metric=np.zeros(len(positions), np.intp))
            arms[metric] = _arm_correlation(own, np.ones(1) if is_normal[metric] else SCALES)
        known = Correlations(arms, np.zeros((metrics, 0)), np.zeros((metrics, 0)))
        by_scale = likelihood_from_block(rows, known, scales, across_metrics=False)
        weights = scale_weights_by_metric(by_scale, rows.metric, metrics)
        weights[is_normal] = scales == 1
        found = by_scale.averaged(weights[rows.metric].T)
        # Arms that are only ranked keep their own posteriors, so their priors need no odds.
        is_adjusted = self.has_control or self.noise_loadings is not None
        odds = np.ones((metrics, len(scales), 1))
        if is_adjusted:
            odds = fit_component_odds(members, priors, rows, found)
        no_borrowing = np.zeros(metrics, bool), np.zeros(metrics), False
        ranking = self.best_sign, self.has_control
        alone = GaussianStructure(known, scales, weights, odds, *no_borrowing, *ranking)
        if self.noise_loadings is None:
            return FittedStructure(alone, int(arms.any()), [()] * metrics)
        risks = stein_risks(members, priors, rows, found, odds)
        return fit_across_metrics(members, priors, rows, alone, risks, self.noise_loadings)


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
