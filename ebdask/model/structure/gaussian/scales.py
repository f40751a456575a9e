"""Arms under a prior that is not normal.

An experiment's other arms may have effects that are far larger or smaller than usual, so their
variances get a factor from a few `SCALES`.
"""

from collections.abc import Sequence

import numpy as np

from ebdask.base.arrays import Floats, Integers, positions_by_code
from ebdask.model.noise.protocol import OK
from ebdask.model.posterior.update import update
from ebdask.model.structure.gaussian.contrasts import (
    LikelihoodByScale,
    MomentMatched,
    Residuals,
    as_adjustment,
)
from ebdask.model.structure.protocol import Members, MetricPrior

#: From effects that are all but 0, to ones over six times the usual size.
SCALES = np.array([0.03, 0.2, 1, 5, 40])
#: Experiments that each scale has before the data. Together they keep the mean scale near 1.
PRIOR_COUNTS, EM_STEPS = np.minimum(1 / SCALES, 1), 40
#: Rows' worth of belief that a component is as likely at one scale as at another.
PRIOR_ROWS = 5.0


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
