"""Working responses: rows that least squares can fit, where the estimates themselves would mislead.

A selected estimate is biased, and a withheld one is only a range. Regressing a working response on
the covariates is one step toward the mean of greatest likelihood.
"""

from dataclasses import replace

import numpy as np

from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import OK
from ebdask.model.priors.mixture import Mixture, softmax_and_logsumexp
from ebdask.model.rows import Observed

#: A row far short of its cutoff says little. It counts for this share of an unselected one.
LEAST_INFORMATION = 0.05


def working_rows(rows: Observed, mixture: Mixture) -> Observed:
    """The rows as they are, unless they were selected or withheld."""
    noise = rows.noise
    if noise.is_selected:
        return _scored(rows, mixture)
    if not noise.withheld:
        return rows
    # The expected count, as in the EM algorithm.
    variance = mixture.weights @ (mixture.variances + mixture.offsets**2) * rows.spread
    return replace(rows, estimate=noise.expected_estimate(rows, rows.prior_mean, variance))


def _scored(rows: Observed, mixture: Mixture) -> Observed:
    """m + score/information (Fisher scoring), as Gaussian rows with a variance of 1/information.

    A component's information about its mean is Var(Z | kept)/T² = 1/T + ∂² log P(kept)/∂m², where
    T = A + σ². That second derivative follows from the first two by the heat equation.
    """
    is_ok = rows.status == OK
    given, rows = rows, rows.where(is_ok)
    log_weights, means, variances = mixture.components(rows)
    slab = slice(int(mixture.has_null), None)
    logs, by_mean, _ = rows.noise.log_marginal_gradient(rows, means, variances)
    log_kept, kept_by_mean, by_log_variance = rows.noise.log_kept(rows, means, variances)
    posterior, kept = (softmax_and_logsumexp(log_weights + each)[0] for each in (logs, log_kept))
    score = (posterior * by_mean - kept * kept_by_mean)[slab].sum(axis=0)

    precision, slope = 1 / (variances[slab] + rows.noise_variance), kept_by_mean[slab]
    curvature = 2 * by_log_variance[slab] / variances[slab] - slope**2
    information = (kept[slab] * (precision + curvature)).sum(axis=0)
    # A greater mean also makes a kept row likelier to be of the slab.
    information += (kept[slab] * slope**2).sum(axis=0) - (kept[slab] * slope).sum(axis=0) ** 2
    information = np.maximum(information, LEAST_INFORMATION * precision.min(axis=0))

    estimate, dispersion = given.estimate.copy(), given.dispersion.copy()
    estimate[is_ok] = rows.prior_mean + score / information
    dispersion[is_ok] = rows.noise_variance * precision.max(axis=0) / information
    plain = noise_of("gaussian")
    return replace(given, estimate=estimate, dispersion=dispersion, ancillary=[], noise=plain)
