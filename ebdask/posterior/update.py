"""Bayes' rule for rows that have an estimate with noise, or no estimate at all."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.noise.protocol import OK, Distributions
from ebdask.numerics.outliers import is_gross
from ebdask.posterior.mixtures import moments
from ebdask.priors.mixture import softmax_and_logsumexp
from ebdask.priors.prior import Prior
from ebdask.rows import Observed


@dataclass(frozen=True)
class Posterior:
    """For each row, a mixture of conjugate distributions."""

    weights: Floats
    components: Distributions
    mean: Floats
    variance: Floats
    prior_variance: Floats
    #: The weight on the prior mean or, if the prior is not centred there, the share of the
    #: residual that is removed, clipped to [0, 1].
    shrinkage: Floats


def update(rows: Observed, prior: Prior) -> Posterior:
    """The posterior with the prior taken as known. Exact rows are left to the caller.

    Each component is updated on its own, and its weight is multiplied by its marginal likelihood.
    """
    log_weights, means, variances = prior.mixture.components(rows)
    if prior.fold_variances is not None:
        variances = (prior.fold_variances[rows.fold] * rows.spread)[None]
    shape, is_ok = (len(log_weights), len(rows)), rows.status == OK
    means, variances = np.broadcast_to(means, shape), np.broadcast_to(variances, shape)
    if (gross := is_gross(rows, prior.bulk_radius) & is_ok).any():
        # A prior as wide as this leaves the estimate where it is, to a millionth of its σ.
        # It is also what the row's `prior_variance` then shows.
        variances = np.where(gross, rows.residual**2 * 1e6, variances)
    rows = _uninformative_unless_ok(rows)
    components, kept = rows.noise.posterior(rows, means, variances)
    if len(log_weights) == 1:
        mean, variance = components.means[0], components.variances[0]
        return Posterior(np.ones(shape), components, mean, variance, variances[0], kept[0])

    log_marginals = np.where(is_ok, rows.noise.log_marginal(rows, means, variances), 0)
    weights, _ = softmax_and_logsumexp(log_weights + log_marginals)
    mean, variance = moments(weights, components.means, components.variances)
    shrinkage = (weights * kept).sum(axis=0)
    if not prior.mixture.is_centred:
        np.divide(rows.estimate - mean, rows.residual, out=shrinkage, where=rows.residual != 0)
    prior_variance = moments(np.exp(log_weights), means, variances)[1]
    return Posterior(weights, components, mean, variance, prior_variance, shrinkage.clip(0, 1))


def allow_for_estimation(posterior: Posterior, rows: Observed, prior: Prior) -> Posterior:
    """Keep the mean, and widen the variance for the uncertainty in A and, in sample, in m."""
    quantiles = prior.variance_quantiles
    if len(quantiles) == 0 and not prior.leverage:
        return posterior
    variances = quantiles[:, None] * rows.spread if len(quantiles) else posterior.prior_variance
    variances = np.broadcast_to(variances, (max(len(quantiles), 1), len(rows)))
    each, kept = rows.noise.posterior(
        _uninformative_unless_ok(rows), rows.prior_mean[None], variances
    )
    errors = each.variances + (each.means - posterior.mean) ** 2
    if prior.leverage:
        # In sample A leaves out the prior mean's own error, whose variance is leverage·(A + σ²).
        noise_variance = np.where(rows.status == OK, rows.noise_variance, 0)
        errors += prior.leverage * kept**2 * (variances + noise_variance)
    variance = np.where(is_gross(rows, prior.bulk_radius), posterior.variance, errors.mean(axis=0))
    components = each.averaged(posterior.mean, variance)
    weights = np.full(components.means.shape, 1 / len(components.means))
    return replace(posterior, weights=weights, components=components, variance=variance)


def _uninformative_unless_ok(rows: Observed) -> Observed:
    """Rows that are exact or have no data get infinite noise, and so keep their prior."""
    if (is_ok := rows.status == OK).all():
        return rows
    estimate = np.where(is_ok, rows.estimate, rows.prior_mean)
    return replace(rows, estimate=estimate, dispersion=np.where(is_ok, rows.dispersion, np.inf))
