"""Quantiles of a mixture for each row. Components run down axis 0."""

import numpy as np
from scipy.special import ndtri

from ebdask.base.arrays import Floats
from ebdask.model.noise.protocol import Distributions
from ebdask.model.priors.mixture import moments

#: Enough for bisection alone to reach float64's precision.
MOST_STEPS = 50
#: On the probit scale. The step taken after a miss this small squares it.
TOLERANCE = 2e-3


def quantile(weights: Floats, components: Distributions, probability: Floats | float) -> Floats:
    """Newton's method on the probit scale, where a mixture is nearly a line; else bisection.

    This runs on every row, and SciPy's array solvers either use no derivative or keep no bracket.
    """
    low, high = components.bracket(probability)
    if np.array_equal(low, high):
        return low
    mean, variance = moments(weights, components.means, components.variances)
    goal, sd = np.broadcast_to(ndtri(probability), mean.shape), np.sqrt(variance)
    x = mean + goal * sd
    x = np.where((low < x) & (x < high), x, (low + high) / 2)
    found, active = x.copy(), np.arange(len(x))
    for _ in range(MOST_STEPS):
        probit = ndtri((weights * components.cdf(x)).sum(axis=0).clip(1e-300, 1 - 1e-16))
        slope = (weights * components.density(x)).sum(axis=0) + 1e-300
        miss = probit - goal
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        with np.errstate(over="ignore"):
            x = x - miss * np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / slope
        is_inside = (low <= x) & (x <= high) & (np.abs(miss) < 5)
        x = np.where(is_inside, x, (low + high) / 2)
        found[active] = x
        going = np.flatnonzero(((np.abs(miss) > TOLERANCE) | ~is_inside) & (high - low > 1e-7 * sd))
        if len(going) == 0:
            break
        active, x, low, high, goal, sd = (v[going] for v in (active, x, low, high, goal, sd))
        weights, components = weights[:, going], components.select((slice(None), going))
    return found
