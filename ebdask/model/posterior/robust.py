"""Critical values of Armstrong, Kolesár and Plagborg-Møller (2022), for many rows at once."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ebdask.base.arrays import Floats

#: Values of log m2, eight to a decade. Beyond them the scaled critical value has levelled off.
_LOG_GRID = np.linspace(np.log(1e-4), np.log(1e8), 97)


def critical_values(m2: Floats, kurtosis: float, alpha: float) -> Floats:
    """The least χ with E P(|N(b, 1)| > χ) ≤ α whenever E b² = m2 and E b⁴ ≤ kurtosis·m2²."""
    place = np.log(np.maximum(m2, 1e-300)).clip(_LOG_GRID[0], _LOG_GRID[-1])
    return np.asarray(_interpolant(kurtosis, alpha)(place) * np.sqrt(1 + m2))


@lru_cache
def _interpolant(kurtosis: float, alpha: float) -> Callable[[Floats], Floats]:
    """χ/√(1 + m2) against log m2. By Chebyshev's inequality it is at most 1/√α."""
    from scipy.interpolate import PchipInterpolator

    def excess_miss(scaled: float, m2: float) -> float:
        return _worst_miss(m2, kurtosis, scaled * np.sqrt(1 + m2)) - alpha

    scaled = [brentq(excess_miss, 0, alpha**-0.5, (m2,), xtol=1e-9) for m2 in np.exp(_LOG_GRID)]
    return PchipInterpolator(_LOG_GRID, scaled)


def _worst_miss(m2: float, kurtosis: float, chi: float) -> float:
    """The worst distribution of b² has two points, and this searches over the upper.

    The two moments then fix the lower point, or put it at 0, and its weight.
    """

    def miss(square: Floats | float) -> Floats:
        return np.asarray(ndtr(np.sqrt(square) - chi) + ndtr(-np.sqrt(square) - chi))

    # Beyond χ + 5 a bias misses for certain, so moving it farther out only wastes its moments.
    upper = np.maximum((chi + np.linspace(-4, 5, 200)).clip(0) ** 2, m2 * (1 + 1e-9))
    upper = np.append(upper, min(kurtosis * m2, upper[-1]) * (1 + 1e-9))
    lower = np.maximum(m2 - (kurtosis - 1) * m2**2 / (upper - m2), 0)
    share = (m2 - lower) / (upper - lower)
    return float(max(np.max(share * miss(upper) + (1 - share) * miss(lower)), miss(m2)))
