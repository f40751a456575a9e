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
    "fisher": Scale(np.arctanh, np.tanh),
    "log": Scale(np.log, np.exp),
    "logit": Scale(logit, expit),
}
#: Beyond these ratios of arm to control, the scale of relative lifts goes on as a straight line.
LEAST_LOGGED_RATIO, MOST_LOGGED_RATIO = 0.25, 1000.0
_LOGGED = np.log([LEAST_LOGGED_RATIO, MOST_LOGGED_RATIO])


def _from_relative(lift: Any) -> Floats:
    logged = np.clip(lift, LEAST_LOGGED_RATIO - 1, MOST_LOGGED_RATIO - 1)
    return np.asarray(np.log1p(logged) + (lift - logged) / (1 + logged))


def _to_relative(working: Any) -> Floats:
    logged = np.clip(working, *_LOGGED)
    return np.asarray(np.expm1(logged) + (working - logged) * np.exp(logged))


def relative_slope(working: Floats) -> Floats:
    """The derivative of a relative lift with respect to its working scale."""
    return np.asarray(np.exp(np.clip(working, *_LOGGED)))


#: A ratio's noise is skewed, and its logarithm's is not. One line lets an arm be 0 or negative,
#: and the other keeps a wide posterior from overflowing.
RELATIVE = Scale(_from_relative, _to_relative)
