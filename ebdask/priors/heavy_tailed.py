"""`prior="heavy_tailed"`: a scale mixture about m(x), so that rare large effects survive."""

from dataclasses import replace

import numpy as np

from ebdask.priors.mixture import Mixture, fit_mixture, variance_standard_error
from ebdask.priors.prior import Prior
from ebdask.priors.sample import Candidate, ResidualSample

#: Where the searches start: weights, and variances over the normal prior's. The fit moves them all.
TAILS_START = (0.6, 0.35, 0.05), (0.4, 1.5, 6.0)
SKEW_START = (0.5, 0.35, 0.15), (0.3, 0.6, 1.5)


def fit_heavy_tailed(sample: ResidualSample) -> Prior:
    return sample.prior("heavy_tailed", with_tails(sample.one_component))


def with_tails(normal: Candidate) -> Candidate:
    """Three centred components, and a fourth if some effect lies over 10 bulk sds out."""
    rows = normal.rows
    squares = rows.residual**2 / rows.spread
    # A few huge effects inflate the likeliest A, but not the median square.
    bulk = min(float(normal.mixture.variances[0]), 3 * float(np.median(squares)))
    bulk += variance_standard_error(rows)
    weights, variances = list(TAILS_START[0]), [ratio * bulk for ratio in TAILS_START[1]]
    # Noise is allowed 4σ of a residual.
    farthest = float(np.max(squares - 4**2 * rows.noise_variance / rows.spread))
    if farthest > 10**2 * bulk:
        weights.append(min(0.02, 3 / len(rows)))
        variances.append(farthest / 4)
    start = Mixture(np.array(weights) / sum(weights), np.array(variances))
    return replace(normal, mixture=fit_mixture(rows, start))


def with_skew(symmetric: Candidate) -> Candidate:
    """Components that may leave the prior mean. The wider ones start toward the longer tail."""
    rows, weights, variances = (
        symmetric.rows,
        symmetric.mixture.weights,
        symmetric.mixture.variances,
    )
    if len(weights) == 1:
        weights, variances = np.array(SKEW_START[0]), variances[0] * np.array(SKEW_START[1])
    standardised = rows.residual / np.sqrt(rows.noise_variance + rows.residual.var())
    steps = np.linspace(-0.3, 0.5, len(weights)) * (np.sign(np.sum(standardised**3)) or 1)
    start = Mixture(weights, variances, steps * np.sqrt(variances))
    return replace(symmetric, mixture=fit_mixture(rows, start))
