"""Fit how an experiment's rows depend on each other, to a sample of whole experiments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ebdask.arrays import Floats, Integers, positions_by_code
from ebdask.experiments.contrasts import (
    Averaged,
    Correlations,
    Evidence,
    as_adjustment,
    blocks_of,
    covariances,
    grids_of,
    is_unrepeated,
    weigh,
)
from ebdask.experiments.correlations import PairSums, fit_factors, noise_doubts
from ebdask.experiments.dependence import Dependence
from ebdask.experiments.gaussian import joint_posterior
from ebdask.experiments.members import Members, MetricPrior, Residuals
from ebdask.noise.protocol import OK
from ebdask.numerics.search import minimise_from_grid
from ebdask.posterior.update import update
from ebdask.priors.mixture import softmax_and_logsumexp

#: From effects that are all but 0, to ones over six times the usual size.
SCALES = np.array([0.03, 0.2, 1, 5, 40])
#: Experiments that each scale has before the data. Together they keep the mean scale near 1.
PRIOR_COUNTS, EM_STEPS = np.minimum(1 / SCALES, 1), 40
#: Rows' worth of belief that a component is as likely at one scale as at another.
PRIOR_ROWS = 5.0
FOLDS = 5
#: Arms' effects are never taken to agree more closely than this.
MOST_ARM_CORRELATION = 0.995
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


def fit_dependence(
    members: Members,
    priors: Sequence[MetricPrior],
    noise_loadings: Floats | Literal["estimate"] | None,
) -> FittedDependence:
    """Without noise loadings, only arms depend on each other."""
    members = members.take(np.lexsort((members.metric, members.arm, members.experiment)))
    rows, metrics = Residuals.of(members, priors), len(priors)
    is_normal = np.array([len(prior.mixture.weights) == 1 for _, prior in priors])
    scales = np.ones(1) if is_normal.all() else SCALES
    arms = np.zeros(metrics)
    for metric, positions in positions_by_code(np.where(rows.is_observed, rows.metric, -1)):
        own = replace(rows.take(positions), metric=np.zeros(len(positions), np.intp))
        arms[metric] = _arm_correlation(own, np.ones(1) if is_normal[metric] else SCALES)
    known = Correlations(arms, np.zeros((metrics, 0)), np.zeros((metrics, 0)))
    evidence = weigh(rows, known, scales, across_metrics=False)
    weights = _weights_by_metric(evidence, rows.metric, metrics)
    weights[is_normal] = scales == 1
    found = evidence.averaged(weights[rows.metric].T)
    odds = _component_odds(members, priors, rows, found)
    alone = Dependence(known, scales, weights, odds, np.zeros(metrics, bool), np.zeros(metrics))
    if noise_loadings is None:
        return FittedDependence(alone, [None] * metrics, int(arms.any()))
    risks = _risks(members, priors, rows, found, odds)
    return _across_metrics(members, priors, rows, alone, risks, noise_loadings)


def _arm_correlation(rows: Residuals, scales: Floats) -> float:
    """Of one metric: the posterior mode under a Beta(1.5, 2) prior, which is never 0 or 1."""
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
        _, mixed = softmax_and_logsumexp(np.log(_scale_weights(logs))[:, None] + logs)
        return -float(mixed.sum() + np.log(correlation) / 2 + np.log1p(-correlation))

    return minimise_from_grid(loss, np.linspace(1e-4, MOST_ARM_CORRELATION, 4), tolerance=2e-3)


def _scale_weights(log_likelihoods: Floats) -> Floats:
    """By expectation-maximisation."""
    if len(log_likelihoods) == 1:
        return np.ones(1)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0, initial=-np.inf))
    weights = PRIOR_COUNTS / PRIOR_COUNTS.sum()
    for _ in range(EM_STEPS):
        counts = weights * (likelihoods @ (1 / (weights @ likelihoods))) + PRIOR_COUNTS
        weights = counts / counts.sum()
    return np.asarray(weights)


def _weights_by_metric(evidence: Evidence, metric: Integers, metrics: int) -> Floats:
    logs = evidence.log_likelihood
    weights = np.tile(_scale_weights(logs[:, :0]), (metrics, 1))
    for index, positions in positions_by_code(metric):
        weights[index] = _scale_weights(logs[:, positions])
    return weights


def _component_odds(
    members: Members, priors: Sequence[MetricPrior], rows: Residuals, found: Averaged
) -> Floats:
    """By iterative scaling, until each scale and component meet as often as is expected."""
    most = max(len(prior.mixture.weights) for _, prior in priors)
    odds = np.ones((len(priors), len(found.scale_weights), most))
    if most == 1:
        return odds
    members = members.with_adjustment(as_adjustment(members, priors, rows, found, None))
    by_member = np.zeros((len(found.scale_weights), len(members)))
    by_member[:, rows.position] = found.scale_weights
    for metric, positions, own, prior in members.by_metric(priors):
        is_noisy = (own.status == OK) & by_member[:, positions].any(axis=0)
        own, scales = own.adjusted().where(is_noisy), by_member[:, positions[is_noisy]]
        if (count := len(prior.mixture.weights)) == 1:
            continue
        before = np.exp(prior.mixture.components(own)[0]) * np.ones(len(own))
        after, fitted = update(own, prior).weights, odds[metric, :, :count]
        for _ in range(EM_STEPS):
            factors = fitted.T @ scales
            seen, expected = (scales @ (w / np.sum(w * factors, axis=0)).T for w in (after, before))
            fitted[:] = (fitted * seen + PRIOR_ROWS) / (expected + PRIOR_ROWS)
    return odds


def _risks(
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


def _across_metrics(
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
    weights = _weights_by_metric(evidence, rows.metric, metrics)
    found = evidence.averaged(weights[rows.metric].T)
    odds = _component_odds(members, priors, rows, found)
    risks = _risks(members, priors, rows, found, odds)[:, rows.position]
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
