"""Fit the correlations between metrics, and judge for each whether borrowing from them helps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ebdask.base.arrays import Floats, positions_by_code
from ebdask.model.noise.protocol import OK
from ebdask.model.posterior.update import update
from ebdask.model.structure.gaussian.contrasts import (
    Averaged,
    Correlations,
    Evidence,
    as_adjustment,
    blocks_of,
    is_unrepeated,
    weigh,
)
from ebdask.model.structure.gaussian.correlations import PairSums, fit_factors, noise_doubts
from ebdask.model.structure.gaussian.heavy_tails import (
    fit_component_odds,
    scale_weights_by_metric,
)
from ebdask.model.structure.gaussian.structure import Dependence
from ebdask.model.structure.protocol import Members, MetricPrior, Residuals

FOLDS = 5
#: A metric stays alone if the error in an estimated noise correlation adds this share to its risk.
#: Its 95% intervals would then cover less than 94%.
MOST_DOUBT = 0.08
#: Or if, out of fold, borrowing is worse by this many standard errors.
WORSE_Z = 1.0
#: Why a metric does not borrow from the others.
Reason = Literal["unpaired", "unclear_noise", "no_gain"]


@dataclass(frozen=True)
class FittedDependence:
    dependence: Dependence
    #: By metric. None if it borrows, or if no joint fit was asked for.
    reasons: list[Reason | None]
    #: The parameters that each metric's posterior took from these same rows.
    degrees_of_freedom: int


def stein_risks(
    members: Members,
    priors: Sequence[MetricPrior],
    rows: Residuals,
    found: Averaged,
    odds: Floats,
) -> Floats:
    """By member: Stein's estimate of its squared error, and its posterior variance."""
    members = members.with_adjustment(as_adjustment(members, priors, rows, found, odds))
    risks = np.zeros((2, len(members)))
    for _, positions, own, prior in members.by_metric(priors):
        posterior = update(own.adjusted(), prior)
        stein = (posterior.mean - own.estimate) ** 2 + 2 * posterior.variance - own.noise_variance
        risks[:, positions] = np.where(own.status == OK, [stein, posterior.variance], 0)
    return risks


def fit_across_metrics(
    members: Members,
    priors: Sequence[MetricPrior],
    every: Residuals,
    alone: Dependence,
    risks_alone: Floats,
    noise_loadings: Floats | Literal["estimate"],
) -> FittedDependence:
    """Fit the correlations, and let each metric borrow unless that does harm out of fold."""
    rows, metrics, arms = every.where(is_unrepeated(every)), len(priors), alone.correlations.arms
    fold = (rows.experiment >> np.uint64(8)) % np.uint64(FOLDS)
    seen = rows.where(rows.is_observed)
    sums = PairSums.of(seen, fold[rows.is_observed], FOLDS, metrics, _share_of_a_row(seen, arms))
    doubts, degrees = np.zeros(metrics), int(arms.any())
    if isinstance(noise_loadings, str):
        noise_loadings = fit_factors(*sums.of_noise()).loadings
        doubts = noise_doubts(
            sums, *_shapes(seen, risks_alone[1], metrics), noise_loadings.shape[1]
        )
        degrees += noise_loadings.shape[1]
    scores, information = sums.of_effects(noise_loadings @ noise_loadings.T)
    overlap = arm_overlap(arms)
    factors = fit_factors(scores * overlap, information * overlap**2)

    evidence = Evidence(*np.empty((4, len(alone.scales), len(rows))))
    for index, positions in positions_by_code(fold.astype(np.intp)):
        outside = Correlations(arms, factors.by_fold[index], noise_loadings)
        pieces = weigh(rows.take(positions), outside, alone.scales, across_metrics=True)
        for whole, piece in zip(evidence, pieces, strict=True):
            whole[:, positions] = piece
    weights = scale_weights_by_metric(evidence, rows.metric, metrics)
    found = evidence.averaged(weights[rows.metric].T)
    odds = fit_component_odds(members, priors, rows, found)
    risks = stein_risks(members, priors, rows, found, odds)[:, rows.position]
    excess, fall = risks - risks_alone[:, rows.position]

    def total(values: Floats) -> Floats:
        return np.bincount(rows.metric, values, metrics)

    doubted = doubts * total(risks[1])
    is_harmed = total(excess) + doubted > WORSE_Z * np.sqrt(total(excess**2))
    reasons: list[Reason | None] = [
        "unpaired"
        if pairs == 0
        else "unclear_noise"
        if doubt > MOST_DOUBT
        else "no_gain"
        if harmed
        else None
        for pairs, doubt, harmed in zip(sums.pairs.sum(axis=(0, 1)), doubts, is_harmed, strict=True)
    ]
    is_joint = np.array([reason is None for reason in reasons])
    # The stated risk is off by twice the product of the error in the mean and of the mean's move.
    errors = 2 * np.sqrt(doubted * np.abs(total(fall))) / np.maximum(total(rows.is_observed), 1)
    dependence = Dependence(
        Correlations(arms, factors.loadings, noise_loadings),
        alone.scales,
        np.where(is_joint[:, None], weights, alone.scale_weights),
        np.where(is_joint[:, None, None], odds, alone.component_odds),
        is_joint,
        errors * is_joint,
        has_correlations=any(reason in (None, "no_gain") for reason in reasons),
    )
    return FittedDependence(dependence, reasons, degrees + factors.loadings.shape[1])


def _shapes(rows: Residuals, posterior_variances: Floats, metrics: int) -> tuple[Floats, Floats]:
    """By metric: the mean posterior variance over σ², and the residuals' kurtosis."""

    def mean(values: Floats) -> Floats:
        counts = np.maximum(np.bincount(rows.metric, minlength=metrics), 1)
        return np.bincount(rows.metric, values, metrics) / counts

    noise, squares = np.maximum((rows.noise_sd * rows.unit) ** 2, 1e-300), rows.residual**2
    shares = np.minimum(posterior_variances[rows.position], noise) / noise
    return mean(shares), mean(squares**2) / np.maximum(mean(squares), 1e-12) ** 2


def arm_overlap(arms: Floats) -> Floats:
    """What R is multiplied by in one arm, if two metrics' effects are unequally shared by arms."""
    return np.asarray(np.sqrt(np.outer(arms, arms)) + np.sqrt(np.outer(1 - arms, 1 - arms)))


def _share_of_a_row(rows: Residuals, arms: Floats) -> float:
    """One over the design effect: arms of one experiment partly repeat each other."""
    shared = arms[rows.metric] * rows.effect_sd**2 + (rows.control_loading * rows.noise_sd) ** 2
    block = blocks_of(rows)
    return len(rows) / max(
        float(np.sum(1 + shared * (np.bincount(block, shared)[block] - shared))), 1
    )
