"""`prior="heavy_tailed"`: a scale mixture about m(x), so that rare large effects survive."""

from dataclasses import replace

import numpy as np

from ebdask.model.priors.mixture import Mixture, fit_mixture, variance_standard_error
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import Candidate, ResidualSample

#: Where the search starts: weights, and variances over the normal prior's. The fit moves them all.
TAILS_START = (0.6, 0.35, 0.05), (0.4, 1.5, 6.0)


def fit_heavy_tailed(sample: ResidualSample) -> Prior:
    return sample.prior("heavy_tailed", with_tails(sample.one_component))


def with_tails(normal: Candidate) -> Candidate:
    mixture = fit_mixture(normal.rows, tails_start(normal))
    return replace(normal, mixture=mixture, kind="heavy_tailed")


def tails_start(normal: Candidate) -> Mixture:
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
    return Mixture(np.array(weights) / sum(weights), np.array(variances))


def tails_if_promising(normal: Candidate, needed: float) -> Candidate | None:
    """A score test spares most tables the fit. It is rough, so it need foresee just a third."""
    statistic = _kurtosis_statistic(normal)
    is_hopeless = statistic is not None and max(statistic, 0) ** 2 / 2 < needed / 3
    return None if is_hopeless else with_tails(normal)


def _kurtosis_statistic(fit: Candidate) -> float | None:
    """The score test's z for the effects' excess kurtosis, or None. A fit would gain about z²/2."""
    rows, mixture = fit.rows, fit.mixture
    total = (mixture.weights @ mixture.variances) * rows.spread + rows.noise_variance
    scores = rows.noise.kurtosis_scores(rows.residual / np.sqrt(total))
    if scores is None:
        return None
    weight = (rows.spread / total) ** 2
    weight = weight / weight.max()
    return float(weight @ scores / np.sqrt(weight @ weight))
