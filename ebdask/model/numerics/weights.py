"""Precision weights 1/(A + σ²), from a quick estimate of the prior variance A."""

import numpy as np

from ebdask.base.arrays import Floats

#: Rows enough for a centre, a scale or a weight: each then has an error of about 1% or less.
SCALING_ROWS = 50_000
#: Weights act as if A were at least this share of the median σ², so no few rows dominate.
LEAST_SIGNAL_TO_NOISE = 0.02


def rough_prior_variance(residual: Floats, noise_variance: Floats) -> float:
    """Eight steps of Fisher scoring toward the likeliest A, for residuals ~ N(0, A + σ²)."""
    squared, noise_variance = residual[:SCALING_ROWS] ** 2, noise_variance[:SCALING_ROWS]
    floor = LEAST_SIGNAL_TO_NOISE * float(np.median(noise_variance))
    found = max(float(np.median(squared)), floor)
    for _ in range(8):
        weight = (found + noise_variance) ** -2.0
        found = max(float(weight @ (squared - noise_variance) / weight.sum()), floor)
    return found


def precision_weights(residual: Floats, noise_variance: Floats) -> Floats:
    return 1 / (rough_prior_variance(residual, noise_variance) + noise_variance)
