"""Minimise a function of one variable that may have several minima."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.base.arrays import Floats


def minimise_from_grid(loss: Callable[[float], float], grid: Floats, tolerance: float) -> float:
    """Brent's method, between the neighbours of the grid's best point."""
    best = int(np.argmin([loss(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(minimize_scalar(loss, bounds=bounds, options={"xatol": tolerance}).x)
