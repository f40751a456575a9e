"""Fit the correlations between metrics, and judge for each whether borrowing from them helps."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ebdask.base.arrays import Floats, positions_by_code
from ebdask.base.summary import WarningCode
from ebdask.model.noise.protocol import OK
from ebdask.model.posterior.update import update
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    LikelihoodByScale,
    MomentMatched,
    as_adjustment,
    contests_of,
    is_unrepeated,
    likelihood_from_block,
)
from ebdask.model.structure.gaussian.correlations import (
    PairSums,
    arm_overlap,
    excess_risk_from_estimated_correlation,
    fit_factors,
)
from ebdask.model.structure.gaussian.heavy_tails import (
    fit_component_odds,
    scale_weights_by_metric,
)
from ebdask.model.structure.gaussian.residuals import Residuals
from ebdask.model.structure.gaussian.structure import GaussianStructure
from ebdask.model.structure.protocol import FittedStructure, Members, MetricPrior

FOLDS = 5
#: A metric stays alone if the error in an estimated noise correlation adds this share to its risk.
#: Its 95% intervals would then cover less than 94%.
MOST_EXCESS_RISK = 0.08
#: Or if, out of fold, borrowing is worse by this many standard errors.
WORSE_Z = 1.0
#: Why a metric does not borrow from the others.
Remark = tuple[WarningCode | None, str]
UNPAIRED: Remark = (
    "metrics_alone",
    "No id has estimates of both this metric and another, so it is shrunk alone. Rows of one "
    "experiment, or of one arm, need the same 'id'.",
)
UNCLEAR_NOISE: Remark = (
    "metrics_alone",
    "The table cannot tell the correlation of this metric's noise from that of its effects, since "
    "its experiments are too few or too alike in precision. So it is shrunk alone. Give "
    "'noise_correlation' as numbers, from your users' data or from A/A tests.",
)
NO_GAIN: Remark = (
    None,
    "Borrowing from the other metrics did worse out of fold, so it is shrunk alone.",
)


def stein_risks(
    members: Members,
    priors: Sequence[MetricPrior],
    rows: Residuals,
    found: MomentMatched,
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
    alone: GaussianStructure,
    risks_alone: Floats,
    noise_loadings: Floats | Literal["estimate"],
) -> FittedStructure:
    """Fit the correlations, and let each metric borrow unless that does harm out of fold."""
    rows, metrics, arms = every.where(is_unrepeated(every)), len(priors), alone.correlations.arms
    fold = (rows.experiment >> np.uint64(8)) % np.uint64(FOLDS)
    seen = rows.where(rows.is_observed)
    sums = PairSums.of(seen, fold[rows.is_observed], FOLDS, metrics, _share_of_a_row(seen, arms))
    excess_shares, degrees = np.zeros(metrics), int(arms.any())
    if isinstance(noise_loadings, str):
        noise_loadings = fit_factors(*sums.of_noise()).loadings
        excess_shares = excess_risk_from_estimated_correlation(
            sums, *_shapes(seen, risks_alone[1], metrics), noise_loadings.shape[1]
        )
        degrees += noise_loadings.shape[1]
    scores, information = sums.of_effects(noise_loadings @ noise_loadings.T)
    overlap = arm_overlap(arms)
    factors = fit_factors(scores * overlap, information * overlap**2)

    by_scale = LikelihoodByScale(*np.empty((4, len(alone.scales), len(rows))))
    for index, positions in positions_by_code(fold.astype(np.intp)):
        outside = Correlations(arms, factors.by_fold[index], noise_loadings)
        pieces = likelihood_from_block(
            rows.take(positions), outside, alone.scales, across_metrics=True
        )
        for whole, piece in zip(by_scale, pieces, strict=True):
            whole[:, positions] = piece
    weights = scale_weights_by_metric(by_scale, rows.metric, metrics)
    found = by_scale.averaged(weights[rows.metric].T)
    odds = fit_component_odds(members, priors, rows, found)
    risks = stein_risks(members, priors, rows, found, odds)[:, rows.position]
    excess, fall = risks - risks_alone[:, rows.position]

    def total(values: Floats) -> Floats:
        return np.bincount(rows.metric, values, metrics)

    from_correlation = excess_shares * total(risks[1])
    is_harmed = total(excess) + from_correlation > WORSE_Z * np.sqrt(total(excess**2))
    reasons: list[Remark | None] = [NO_GAIN if harmed else None for harmed in is_harmed]
    for metric, pairs in enumerate(sums.pairs.sum(axis=(0, 1))):
        if pairs == 0 or excess_shares[metric] > MOST_EXCESS_RISK:
            reasons[metric] = UNCLEAR_NOISE if pairs else UNPAIRED
    is_joint = np.array([reason is None for reason in reasons])
    # The stated risk is off by 2·(the error in the posterior mean)·(how far borrowing moved it).
    errors = (
        2 * np.sqrt(from_correlation * np.abs(total(fall))) / np.maximum(total(rows.is_observed), 1)
    )
    structure = GaussianStructure(
        Correlations(arms, factors.loadings, noise_loadings),
        alone.scales,
        np.where(is_joint[:, None], weights, alone.scale_weights),
        np.where(is_joint[:, None, None], odds, alone.component_odds),
        is_joint,
        errors * is_joint,
        has_correlations=any(reason in (None, NO_GAIN) for reason in reasons),
        best_sign=alone.best_sign,
    )
    return FittedStructure(structure, degrees + factors.loadings.shape[1], reasons)


def _shapes(rows: Residuals, posterior_variances: Floats, metrics: int) -> tuple[Floats, Floats]:
    """By metric: the mean posterior variance over σ², and the residuals' kurtosis."""

    def mean(values: Floats) -> Floats:
        counts = np.maximum(np.bincount(rows.metric, minlength=metrics), 1)
        return np.bincount(rows.metric, values, metrics) / counts

    noise, squares = np.maximum((rows.noise_sd * rows.unit) ** 2, 1e-300), rows.residual**2
    shares = np.minimum(posterior_variances[rows.position], noise) / noise
    return mean(shares), mean(squares**2) / np.maximum(mean(squares), 1e-12) ** 2


def _share_of_a_row(rows: Residuals, arms: Floats) -> float:
    """One over the design effect, since arms of one experiment partly repeat each other."""
    shared = arms[rows.metric] * rows.effect_sd**2 + (rows.control_loading * rows.noise_sd) ** 2
    contest = contests_of(rows)
    return len(rows) / max(
        float(np.sum(1 + shared * (np.bincount(contest, shared)[contest] - shared))), 1
    )
