"""Find how far down a ranking a selection reaches, from histograms of bounded size.

Scores become 64-bit keys in rank order. Each pass finds 16 more bits of the cutoff.
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Hashes

BITS = 16
#: Whether a selection of this many rows, with this total cost, is allowed.
Allowed = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Cutoff:
    """Rows with a key below `prefix`, over its `known_bits` leading bits, are selected."""

    prefix: int = 0
    known_bits: int = 0
    rows: int = 0
    cost: float = 0.0
    #: Once every bit is known: how many of the rows tied at the cutoff fit in as well.
    ties: int = 0

    def histogram(self, keys: Hashes, costs: Floats) -> Floats:
        """Counts and costs of the undecided rows, by their next bits."""
        if self.known_bits:
            undecided = keys >> np.uint64(64 - self.known_bits) == self.prefix
            keys, costs = keys[undecided], costs[undecided]
        digits = (keys >> np.uint64(64 - self.known_bits - BITS)).astype(np.uint16)
        return np.array([np.bincount(digits, w, 2**BITS) for w in (None, costs)], np.float64)

    def refined(self, histogram: Floats, allowed: Allowed) -> "Cutoff":
        counts, costs = np.cumsum(np.insert(histogram, 0, [self.rows, self.cost], axis=1), axis=1)
        digit = int(np.argmin(np.append(allowed(counts, costs)[1:-1], False)))
        rows, cost, ties = int(counts[digit]), float(costs[digit]), 0
        if self.known_bits + BITS == 64 and histogram[0, digit]:
            each, tied = histogram[1, digit] / histogram[0, digit], int(histogram[0, digit])
            ties = bisect(
                range(1, tied + 1),
                False,
                key=lambda n: not allowed(np.array(rows + n), np.array(cost + each * n)),
            )
        return Cutoff(self.prefix << BITS | digit, self.known_bits + BITS, rows, cost, ties)


def descending_keys(scores: Floats) -> Hashes:
    """Unsigned keys that put the highest score first."""
    bits = (scores + 0.0).view(np.uint64)
    return np.where(bits >> np.uint64(63), bits, ~bits ^ np.uint64(2**63))
