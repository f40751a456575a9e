"""Whether rows were kept for being significant.

Whatever the effects, noise blurs the z values by a standard normal. So their density has no sharp
edge, and an edge just where significance begins was cut there (the caliper test of Gerber and
Malhotra, 2008).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from ebdask.arrays import Floats

#: |z| at p = 0.1, 0.05, 0.01, 0.001 and 5e-8. The least |z| is tried too, if it is in this range.
USUAL_CUTOFFS, CUTOFF_RANGE = (1.645, 1.96, 2.576, 3.291, 5.451), (1.2, 8.0)
#: Narrow windows suit many rows, and wide ones few.
WIDTHS = (0.25, 0.5, 1.0)
#: For each of the 18 tests. The bound that they use is seldom reached, so false alarms are rarer.
P_VALUE = 1e-4
#: On many rows any ripple is significant, so half of the rows must be missing too.
MOST_KEPT = 0.5


@dataclass(frozen=True)
class SignificanceFilter:
    cutoff: float
    width: float
    #: Distinct values of |z| within that width below and above the cutoff.
    below: int
    above: int


def find_filter(statistics: Floats) -> SignificanceFilter | None:
    # Rounded and counted estimates tie, and so leave gaps that mean nothing.
    sizes = np.unique(np.abs(statistics[np.isfinite(statistics)]).round(9))
    if len(sizes) == 0:
        return None
    least = [float(sizes[0])] if CUTOFF_RANGE[0] < sizes[0] < CUTOFF_RANGE[1] else []
    spread = float(np.ptp(np.quantile(sizes, [0.25, 0.75])))
    tests = [
        _caliper(sizes, cutoff, min(width, 2 * spread))
        for cutoff in (*USUAL_CUTOFFS, *least)
        for width in WIDTHS
    ]
    p_value, found = min(tests, key=lambda test: test[0])
    return found if p_value < P_VALUE else None


def _caliper(sizes: Floats, cutoff: float, width: float) -> tuple[float, SignificanceFilter]:
    edges = np.searchsorted(sizes, cutoff + width * np.array([-1, 0, 0.5, 1]), "right")
    below, near, far = np.diff(edges).tolist()
    below -= int(sizes[0] == cutoff)
    found = SignificanceFilter(cutoff, width, below, near + far)
    # A density that still climbs is the foot of a hump. Overstated errors make such humps steep.
    if near <= 0.6 * far:
        return 1.0, found
    # Where a blurred density is f, its log has a slope of at most √(−2·log(√(2π)·f)).
    density = found.above / (2 * width * len(sizes))
    ratio = np.exp(-width * np.sqrt(max(-2 * np.log(np.sqrt(2 * np.pi) * density), 0)))
    if below > MOST_KEPT * ratio * found.above:
        return 1.0, found
    return float(bdtr(below, below + found.above, ratio / (1 + ratio))), found
