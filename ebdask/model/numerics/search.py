"""Minimise a function of one variable that may have several minima."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.base.arrays import Floats

#: Scoring stops at a gain in log-likelihood that no weight or posterior would notice.
LEAST_GAIN, MOST_STEPS, LONGEST_STEP = 0.01, 50, 2.0
#: It also stops once so many steps have gained less than this for each row. A gain of δ a row
#: moves posteriors by about √(2δ) sds, which is 0.002 here.
CRAWLING_STEPS, CRAWL = 7, 2e-6


def minimise_from_grid(loss: Callable[[float], float], grid: Floats, tolerance: float) -> float:
    """Brent's method, between the neighbours of the grid's best point."""
    best = int(np.argmin([loss(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return float(minimize_scalar(loss, bounds=bounds, options={"xatol": tolerance}).x)


def maximise_by_scoring(
    at: Callable[[Floats], tuple[float, Floats, Floats]],
    start: Floats,
    least: Floats,
    most: Floats,
    rows: int = 0,
) -> Floats:
    """Within bounds. `at` gives a log-likelihood, its gradient and its information matrix.

    A quasi-Newton search keeps a history, which on a mixture's flat ridges turns rounding errors
    into differences of a percent. This has none, so equivalent inputs give the same fit.
    """
    point, stride = start.clip(least, most), 1.0
    value, gradient, information = at(point)
    values = []
    for _ in range(MOST_STEPS):
        values.append(value)
        if len(values) > CRAWLING_STEPS and value - values[-1 - CRAWLING_STEPS] < CRAWL * rows:
            break
        free = ~((point <= least) & (gradient <= 0) | (point >= most) & (gradient >= 0))
        step = np.zeros(len(point))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        if not (promised := step @ gradient / 2) > LEAST_GAIN:
            break
        stride = min(stride, LONGEST_STEP / np.abs(step).max())
        found = at(trial := (point + stride * step).clip(least, most))
        if not found[0] > value:
            stride /= 3
            continue
        # The slope that is left along the step tells whether the next should be longer.
        stride /= float(np.clip(1 - step @ found[1] / (2 * promised), 0.5, 2))
        point, (value, gradient, information) = trial, found
    return point
