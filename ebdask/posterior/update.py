"""Bayes' rule for rows that have an estimate with noise, or no estimate at all."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.posterior.distributions import Betas, Components, Normals, moments
from ebdask.prepare.block import OK, PRIOR_ONLY
from ebdask.priors.mixture import normalise
from ebdask.priors.observed import Observed, beta_shapes
from ebdask.priors.prior import Prior, is_gross


@dataclass(frozen=True)
class Posterior:
    weights: Floats
    components: Components
    mean: Floats
    variance: Floats
    prior_variance: Floats
    shrinkage: Floats


def update(rows: Observed, prior: Prior) -> Posterior:
    """The posterior with the prior taken as known. Exact rows are left to the caller."""
    log_weights, centres, variances = prior.mixture.components(rows)
    if prior.fold_variances is not None:
        variances = (prior.fold_variances[rows.fold] * rows.spread)[None]
    shape = len(log_weights), len(rows)
    centres, variances = np.broadcast_to(centres, shape), np.broadcast_to(variances, shape)
    gross = is_gross(rows, prior.reach) & (rows.status == OK)
    if gross.any():
        # A prior as wide as this leaves the estimate where it is, to a millionth of its σ.
        variances = np.where(gross, np.abs(rows.residual) ** 2 * 1e6, variances)
    no_data = rows.status == PRIOR_ONLY
    rows = _with_stand_ins(rows)
    components, kept = _conjugate(rows, centres, variances, no_data)
    if len(log_weights) == 1:
        mean, variance = components.means[0], components.variances[0]
        return Posterior(np.ones(shape), components, mean, variance, variances[0], kept[0])

    weights = normalise(log_weights + np.where(no_data, 0, rows.log_marginal(centres, variances)))[
        0
    ]
    mean, variance = moments(weights, components.means, components.variances)
    shrinkage = (weights * kept).sum(axis=0)
    if not prior.mixture.is_centred:
        moved = ~no_data & (rows.residual != 0)
        np.divide(rows.estimate - mean, rows.residual, out=shrinkage, where=moved)
    prior_variance = moments(np.exp(log_weights), centres, variances)[1]
    return Posterior(weights, components, mean, variance, prior_variance, shrinkage.clip(0, 1))


def widen(posterior: Posterior, rows: Observed, prior: Prior) -> Posterior:
    """The same mean, with its squared error averaged over the doubt about A as the variance."""
    if len(prior.doubt) == 0 and not prior.leverage:
        return posterior
    variances = prior.doubt[:, None] * rows.spread if len(prior.doubt) else posterior.prior_variance
    variances = np.broadcast_to(variances, (max(len(prior.doubt), 1), len(rows)))
    no_data, filled = rows.status == PRIOR_ONLY, _with_stand_ins(rows)
    each, kept = _conjugate(filled, rows.mean[None], variances, no_data)
    errors = each.variances + (each.means - posterior.mean) ** 2
    if prior.leverage:
        # In sample the residuals do not show the error of the prior mean, so A leaves it out.
        errors += prior.leverage * kept**2 * (variances + np.where(no_data, 0, filled.variance))
    variance = np.where(is_gross(rows, prior.reach), posterior.variance, errors.mean(axis=0))
    if rows.trials is None:
        normal = Normals(posterior.mean[None], variance[None])
        return replace(posterior, components=normal, variance=variance)
    # Near 0 or 1, one beta with the same moments is far from the average of several.
    weights = np.full(variances.shape, 1 / len(variances))
    return replace(posterior, weights=weights, components=each, variance=variance)


def _with_stand_ins(rows: Observed) -> Observed:
    """Harmless values for the rows whose own are missing or exact."""
    is_ok = rows.status == OK
    if is_ok.all():
        return rows
    return replace(
        rows,
        estimate=np.where(is_ok, rows.estimate, rows.mean),
        variance=np.where(is_ok, rows.variance, 1.0),
        trials=None if rows.trials is None else np.where(is_ok, rows.trials, 0.0),
    )


def _conjugate(
    rows: Observed, centres: Floats, variances: Floats, no_data: Floats
) -> tuple[Components, Floats]:
    """Each component's posterior, and the weight that its prior mean keeps."""
    if rows.trials is None:
        kept = np.where(no_data, 1, rows.variance / (variances + rows.variance))
        residual = rows.estimate - centres
        # Measured from the nearer end, a mean stays exact when the shrinkage is 0 or 1.
        means = np.where(
            kept < 0.5, rows.estimate - kept * residual, centres + (1 - kept) * residual
        )
        return Normals(means, kept * variances), kept
    alpha, beta = beta_shapes(centres, variances)
    betas = Betas(alpha + rows.estimate * rows.trials, beta + (1 - rows.estimate) * rows.trials)
    return betas, (alpha + beta) / (alpha + beta + rows.trials)
