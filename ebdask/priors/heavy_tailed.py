"""`prior="heavy_tailed"`: a scale mixture about m(x), so that rare large effects survive."""

import numpy as np

from ebdask.priors.mixture import Mixture, fit_mixture, resolution
from ebdask.priors.observed import Observed
from ebdask.priors.prior import Evidence, Prior


def fit_heavy_tailed(evidence: Evidence) -> Prior:
    mixture = scale_mixture(evidence.rows, evidence.single)
    return evidence.prior("heavy_tailed", mixture, evidence.rows)


def scale_mixture(rows: Observed, single: Mixture) -> Mixture:
    """Three components, and a fourth if some residual is beyond their reach."""
    squares = rows.residual**2 / rows.spread
    bulk = min(float(single.variances[0]), 3 * float(np.median(squares))) + resolution(rows)
    weights, variances = [0.6, 0.35, 0.05], [0.4 * bulk, 1.5 * bulk, 6 * bulk]
    farthest = float(np.max(squares - 16 * rows.variance / rows.spread))
    if farthest > 100 * bulk:
        weights.append(min(0.02, 3 / len(rows)))
        variances.append(farthest / 4)
    return fit_mixture(rows, Mixture(np.array(weights) / sum(weights), np.array(variances)))


def skewed_mixture(rows: Observed, symmetric: Mixture) -> Mixture:
    """A mixture whose components may also move away from the prior mean."""
    if len(symmetric.weights) == 1:
        variances = symmetric.variances[0] * np.array([0.3, 0.6, 1.5])
        symmetric = Mixture(np.array([0.5, 0.35, 0.15]), variances)
    lean = np.sign(np.sum((rows.residual / np.sqrt(rows.variance + rows.residual.var())) ** 3))
    steps = np.linspace(-0.3, 0.5, len(symmetric.weights)) * (lean or 1)
    start = Mixture(symmetric.weights, symmetric.variances, steps * np.sqrt(symmetric.variances))
    return fit_mixture(rows, start, free_offsets=True)
