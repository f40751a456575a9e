"""Two corrections to the Gaussian model: for heavy tails, and for borrowing that does harm.

An experiment's other effects may be far larger or smaller than usual, so their variances get a
factor from a few `SCALES`. And a metric borrows from the others only if that helps out of fold.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ebdask.base.arrays import Floats, Integers, positions_by_code
from ebdask.model.noise.protocol import OK
from ebdask.model.posterior.update import update
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    LikelihoodByScale,
    MomentMatched,
    Residuals,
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
from ebdask.model.structure.gaussian.structure import GaussianStructure
from ebdask.model.structure.protocol import FittedStructure, Members, MetricPrior, Remark

#: From effects that are all but 0, to ones over six times the usual size.
SCALES = np.array([0.03, 0.2, 1, 5, 40])
#: Experiments that each scale has before the data. Together they keep the mean scale near 1.
PRIOR_COUNTS, EM_STEPS = np.minimum(1 / SCALES, 1), 40
#: Rows' worth of belief that a component is as likely at one scale as at another.
PRIOR_ROWS = 5.0
FOLDS = 5
#: A metric stays alone if the error in an estimated noise correlation adds this share to its risk.
#: Its 95% intervals would then cover less than 94%.
MOST_EXCESS_RISK = 0.08
#: It also stays alone if, out of fold, borrowing is worse by this many standard errors.
WORSE_Z = 1.0
#: Why a metric does not borrow from the others.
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


def fit_scale_weights(log_likelihoods: Floats) -> Floats:
    """By expectation-maximisation."""
    if len(log_likelihoods) == 1:
        return np.ones(1)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0, initial=-np.inf))
    weights = PRIOR_COUNTS / PRIOR_COUNTS.sum()
    for _ in range(EM_STEPS):
        counts = weights * (likelihoods @ (1 / (weights @ likelihoods))) + PRIOR_COUNTS
        weights = counts / counts.sum()
    return np.asarray(weights)


def scale_weights_by_metric(by_scale: LikelihoodByScale, metric: Integers, metrics: int) -> Floats:
    logs = by_scale.log_likelihood
    weights = np.tile(fit_scale_weights(logs[:, :0]), (metrics, 1))
    for index, positions in positions_by_code(metric):
        weights[index] = fit_scale_weights(logs[:, positions])
    return weights


def fit_component_odds(
    members: Members, priors: Sequence[MetricPrior], rows: Residuals, found: MomentMatched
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
        has_control=alone.has_control,
    )
    return FittedStructure(
        structure, degrees + factors.loadings.shape[1], [[r] if r else [] for r in reasons]
    )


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
