"""Working scales: where an estimate's noise is Gaussian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from ebdask.arrays import Floats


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


SCALES = {
    "identity": Scale(np.asarray, np.asarray),
    "log": Scale(np.log, np.exp),
    "logit": Scale(logit, expit),
}
