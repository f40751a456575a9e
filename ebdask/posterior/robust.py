"""Critical values of Armstrong, Kolesár and Plagborg-Møller (2022), for many rows at once."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from ebdask.arrays import Floats

_LOG_GRID = np.linspace(np.log(1e-4), np.log(1e8), 97)


def critical_values(m2: Floats, kurtosis: float, alpha: float) -> Floats:
    """The least χ with E P(|N(b, 1)| > χ) ≤ α whenever E b² = m2 and E b⁴ ≤ kurtosis·m2²."""
    place = np.log(np.maximum(m2, 1e-300)).clip(_LOG_GRID[0], _LOG_GRID[-1])
    return np.asarray(_interpolant(kurtosis, alpha)(place) * np.sqrt(1 + m2))


@lru_cache
def _interpolant(kurtosis: float, alpha: float) -> Any:
    """χ/√(1 + m2), which levels off at both ends, against log m2."""
    from scipy.interpolate import PchipInterpolator

    m2 = np.exp(_LOG_GRID)[:, None]
    low, high = np.zeros_like(m2), np.sqrt((1 + m2) / alpha)
    for _ in range(24):
        middle = (low + high) / 2
        is_short = _worst_miss(m2, kurtosis, middle) > alpha
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return PchipInterpolator(_LOG_GRID, (high / np.sqrt(1 + m2))[:, 0])


def _worst_miss(m2: Floats, kurtosis: float, chi: Floats) -> Floats:
    """The worst distribution of b² has two points. Either the lower is 0, or the bound binds."""

    def miss(square: Floats) -> Floats:
        return np.asarray(ndtr(np.sqrt(square) - chi) + ndtr(-np.sqrt(square) - chi))

    # Beyond χ + 5 a bias misses for certain, so moving it farther out only wastes its moments.
    upper = np.maximum((chi + np.linspace(-4, 5, 200)).clip(0) ** 2, m2 * (1 + 1e-9))
    upper = np.hstack([upper, np.minimum(kurtosis * m2, upper[:, -1:]) * (1 + 1e-9)])
    lower = np.maximum(m2 - (kurtosis - 1) * m2**2 / (upper - m2), 0)
    share = (m2 - lower) / (upper - lower)
    worst = (share * miss(upper) + (1 - share) * miss(lower)).max(axis=1, keepdims=True)
    return np.maximum(worst, miss(m2))
