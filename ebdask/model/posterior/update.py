"""Bayes' rule for rows that have an estimate with noise, or no estimate at all."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.protocol import OK, Distributions
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.priors.mixture import moments, softmax_and_logsumexp
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed

#: A prior variance of so many squared residuals leaves a gross outlier where it is.
GROSS_WIDTH = 1e6


@dataclass(frozen=True)
class PosteriorMixture:
    """For each row, a mixture of conjugate distributions."""

    weights: Floats
    components: Distributions
    mean: Floats
    variance: Floats
    prior_variance: Floats
    #: The weight on the prior mean or, if the prior is not centred there, about the share of the
    #: residual that is removed, clipped to [0, 1].
    shrinkage: Floats


def update(rows: Observed, prior: Prior) -> PosteriorMixture:
    """The posterior with the prior taken as known. Exact rows are left to the caller."""
    return _update(rows, prior, is_gross(rows, prior.bulk_radius), 0.0)


def _calibrated(rows: Observed, prior: Prior) -> tuple[Observed, Floats | float]:
    if prior.mean_error is None:
        return rows, 0.0
    mean, variance = prior.mean_error.calibrated(rows.prior_mean)
    return replace(rows, prior_mean=mean), variance


def _update(
    rows: Observed, prior: Prior, gross: Mask, mean_variance: Floats | float, least: float = 0.0
) -> PosteriorMixture:
    """Each component is updated on its own, and reweighted by its marginal likelihood.

    `mean_variance` is that of the prior mean. It widens every component but a point mass, and none
    of those has less than the `least` variance.
    """
    log_weights, means, variances = prior.components(rows)
    is_slab = (np.arange(len(log_weights)) >= prior.mixture.has_null)[:, None]
    variances = variances + is_slab * (mean_variance + prior.overall_rate_variance)
    if least:
        variances = np.maximum(variances, is_slab * least)
    shape, is_ok = (len(log_weights), len(rows)), rows.status == OK
    prior_variance = np.broadcast_to(variances[0], len(rows))
    if prior.marginal is not None:
        prior_variance = prior.variance(rows)
    elif len(log_weights) > 1:
        prior_variance = moments(np.exp(log_weights), means, variances)[1] * np.ones(len(rows))
    means, variances = np.broadcast_to(means, shape), np.broadcast_to(variances, shape)
    if (gross := gross & is_ok).any():
        variances = np.where(gross & is_slab, GROSS_WIDTH * rows.residual**2, variances)
        log_weights = np.where(gross & ~is_slab, -np.inf, log_weights)
    rows = _uninformative_unless_ok(rows)
    if len(log_weights) == 1:
        components, kept = rows.noise.posterior(rows, means, variances)
        mean, variance = components.means[0], components.variances[0]
        return PosteriorMixture(np.ones(shape), components, mean, variance, prior_variance, kept[0])

    components, kept, log_marginals = rows.noise.posterior_and_marginal(rows, means, variances)
    if not is_ok.all():
        log_marginals = np.where(is_ok, log_marginals, 0)
    weights, _ = softmax_and_logsumexp(log_weights + log_marginals)
    mean, variance = moments(weights, components.means, components.variances)
    shrinkage = np.einsum("ki,ki->i", weights, kept)
    if not prior.mixture.is_centred:
        # The share of the residual that is removed has no limit as the residual goes to 0. So
        # within about σ of the prior mean, it gives way to the weight that the components keep.
        near = 0.0 if prior.has_plain_shrinkage else np.where(is_ok, rows.noise_variance, 0)
        removed = (rows.estimate - mean) * rows.residual + near * shrinkage
        np.divide(removed, rows.residual**2 + near, out=shrinkage, where=rows.residual**2 > 0)
    return PosteriorMixture(
        weights, components, mean, variance, prior_variance, shrinkage.clip(0, 1)
    )


def allow_for_estimation(
    posterior: PosteriorMixture, rows: Observed, prior: Prior
) -> PosteriorMixture:
    """Keep the mean. Take all else from a posterior that allows for the errors of the whole fit.

    The variance becomes the expected squared error of the mean that is kept.
    """
    posterior = _allow_for_the_prior(posterior, rows, prior)
    if (pivot := rows.noise.parameters.get("pivot_variance")) is None:
        return posterior
    # A greater dispersion φ comes with a smaller A. Together they move the mean δ by
    # ∂δ/∂log φ = (δ − Z)·(A + pivot)/(A + σ²), and the variance averages out to first order.
    variance, noise = posterior.prior_variance, rows.noise_variance
    moved = (posterior.mean - rows.estimate) * (variance + pivot * rows.spread) / (variance + noise)
    extra = np.where(rows.status == OK, rows.noise.relative_error * moved, 0) ** 2
    means, variances = posterior.components.means, posterior.components.variances
    components = rows.noise.conjugate(means, variances + extra * (variances > 0))
    return replace(posterior, components=components, variance=posterior.variance + extra)


def _allow_for_the_prior(
    posterior: PosteriorMixture, rows: Observed, prior: Prior
) -> PosteriorMixture:
    """For the errors in A and in m."""
    quantiles, least = prior.variance_quantiles, prior.least_variance
    if len(quantiles) == 0 and not (prior.leverage or prior.mean_error or least):
        return posterior
    gross, (rows, mean_variance) = is_gross(rows, prior.bulk_radius), _calibrated(rows, prior)
    if len(prior.mixture.weights) > 1:
        wider = _update(rows, prior, gross, mean_variance, least)
        variance = wider.variance + (wider.mean - posterior.mean) ** 2
        return replace(
            posterior, weights=wider.weights, components=wider.components, variance=variance
        )

    variances = posterior.prior_variance[None]
    if len(quantiles):
        variances = quantiles[:, None] * rows.spread + prior.overall_rate_variance
    variances = np.maximum(variances + mean_variance, least)
    variances = np.broadcast_to(variances, (len(variances), len(rows)))
    if (gross := gross & (rows.status == OK)).any():
        variances = np.where(gross, GROSS_WIDTH * rows.residual**2, variances)
    each, kept = rows.noise.posterior(
        _uninformative_unless_ok(rows), rows.prior_mean[None], variances
    )
    errors = each.variances + (each.means - posterior.mean) ** 2
    if prior.leverage:
        # In sample A leaves out the prior mean's own error, whose variance is leverage·(A + σ²).
        noise_variance = np.where(rows.status == OK, rows.noise_variance, 0)
        errors += prior.leverage * kept**2 * (variances + noise_variance)
    variance = errors.mean(axis=0)
    components = each.averaged(posterior.mean, variance)
    weights = np.full(components.means.shape, 1 / len(components.means))
    return replace(posterior, weights=weights, components=components, variance=variance)


def _uninformative_unless_ok(rows: Observed) -> Observed:
    """Rows that are exact or have no data get infinite noise, and so keep their prior."""
    if (is_ok := rows.status == OK).all():
        return rows
    estimate = np.where(is_ok, rows.estimate, rows.prior_mean)
    return replace(rows, estimate=estimate, dispersion=np.where(is_ok, rows.dispersion, np.inf))
