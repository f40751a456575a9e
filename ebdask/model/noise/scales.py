"""Working scales: where an estimate's noise is Gaussian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ebdask.base.arrays import Floats


class Scale(NamedTuple):
    transform: Callable[[Any], Floats]
    inverse: Callable[[Any], Floats]

    def working(self, values: Floats | float) -> Floats:
        """Infinite at the ends of the scale's range, and NaN beyond them."""
        with np.errstate(all="ignore"):
            return self.transform(values)

    def reported(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.inverse(values)

    def reported_moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and sd of a normal that is transformed back, by Gauss-Hermite quadrature."""
        low, middle, high = (self.reported(mean + side * 3**0.5 * sd) for side in (-1, 0, 1))
        bend = (low - middle + high - middle) / 6
        return middle + bend, np.sqrt((high - low) ** 2 / 12 + 2 * bend**2)


SCALES = {
    "identity": Scale(np.asarray, np.asarray),
    "log": Scale(np.log, np.exp),
    "logit": Scale(logit, expit),
}
#: Below this ratio of arm to control, the scale of relative lifts goes on as a straight line.
LEAST_LOGGED_RATIO = 0.25


def _from_relative(lift: Any) -> Floats:
    logged = np.maximum(lift, LEAST_LOGGED_RATIO - 1)
    return np.asarray(np.log1p(logged) + (lift - logged) / LEAST_LOGGED_RATIO)


def _to_relative(working: Any) -> Floats:
    logged = np.maximum(working, np.log(LEAST_LOGGED_RATIO))
    return np.asarray(np.expm1(logged) + (working - logged) * LEAST_LOGGED_RATIO)


def relative_slope(working: Floats) -> Floats:
    """The derivative of a relative lift with respect to its working scale."""
    return np.asarray(np.exp(np.clip(working, np.log(LEAST_LOGGED_RATIO), 300)))


#: A ratio's noise is skewed, and its logarithm's is not. The line lets an arm be 0 or negative.
RELATIVE = Scale(_from_relative, _to_relative)
