"""`prior="sparse"`: a point mass at zero, and a slab for the effects that are real."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.priors.mixture import Mixture, fit_mixture, resolution
from ebdask.priors.observed import Observed
from ebdask.priors.prior import Evidence, Prior, refit
from ebdask.priors.surface import STEPS

#: The log-likelihood by which a share of nulls that varies must beat a fixed one.
NEEDED_GAIN = 2.0


def fit_sparse(evidence: Evidence) -> Prior:
    return sparse_prior(evidence, spike_and_slab(evidence))[0]


def spike_and_slab(evidence: Evidence) -> Mixture:
    rows = evidence.rows
    total = float(evidence.single.variances[0]) + resolution(rows)
    # A narrow slab can pose as the spike, so the search starts with all that could be null in it.
    variances = total * np.array([0, 2, 6])
    null = float(np.clip(np.mean(rows.estimate**2 < rows.variance) / 0.68, 0.01, 0.8))
    weights, slope = np.array([null, (1 - null) * 2 / 3, (1 - null) / 3]), 1 / (1 - null)
    start = Mixture(weights, variances, np.zeros(3), slope, has_null=True)
    return fit_mixture(rows, start, free_offsets=True)


def sparse_prior(evidence: Evidence, mixture: Mixture) -> tuple[Prior, float]:
    """The prior, with a share of nulls that varies if the data say so, and its log-likelihood."""
    rows = evidence.rows
    best = evidence.prior("sparse", mixture, rows), mixture.score(rows)
    if evidence.surfaces.promise(*_problem(rows, mixture)) < NEEDED_GAIN:
        return best
    tilt = np.zeros(len(rows))
    for _ in range(STEPS):
        surface, tilt = evidence.surfaces.step(*_problem(rows, mixture), tilt)
        rows = replace(rows, tilt=tilt)
        mixture = refit(rows, mixture)
        if (score := mixture.score(rows)) < best[1] + NEEDED_GAIN:
            break
        best = evidence.prior("sparse", mixture, rows, tilt=surface), score
    return best


def _problem(rows: Observed, mixture: Mixture) -> tuple[Callable[[Floats], Floats], Floats]:
    """The log-likelihoods as a function of the tilt, and the shape of its information."""
    log_weights, centres, variances = mixture.components(rows)
    null = np.exp(log_weights[0])
    distance = (variances + centres**2)[1:].mean(axis=0)
    information = null * (1 - null) * (distance / (distance + rows.variance)) ** 2 + 1e-9
    return lambda values: mixture.log_likelihoods(replace(rows, tilt=values)), information
