"""Whether the sizes of an experiment's arms keep their planned split.

An arm that lost users, as through a crash or a filter, no longer has the same kind of users as its
control. Its lift is then biased by an unknown amount (a sample ratio mismatch).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ebdask.base.arrays import Columns, Floats, Integers, Mask

#: One sound experiment in a thousand is set aside, which costs far less than keeping a broken one.
P_VALUE = 0.001
#: Where no plan is given: the ratios of the larger size to the smaller that plans have.
USUAL_RATIOS = np.sort([*range(1, 21), 49, 99, 55 / 45, 4 / 3, 1.5, 65 / 35, 7 / 3, 2.5, 85 / 15])
#: Distances from the nearest such ratio are counted in bins of this many standard errors.
BIN_WIDTH, BINS = 0.2, 40


@dataclass(frozen=True)
class Assigned(Columns):
    """How many users each row had, and its planned share of its experiment's."""

    size: Floats
    #: None without the option `allocation`.
    share: Floats | None
    #: The option `dispersion`. Clustered users make the sizes vary more, too.
    dispersion: Floats | None


def contradict_the_plan(own: Assigned, control: Assigned | None, cell: Integers) -> Mask:
    """The rows of each cell that fails Pearson's χ² test. `control` is one beside each arm.

    Such a control, unless it has a share of its own, has what its arms leave.
    """
    assert own.share is not None
    size, share, rows = own.size, own.share, cell
    if control is not None:
        _, first = np.unique(cell, return_index=True)
        left = (1 - np.bincount(cell, np.nan_to_num(share))[cell]).clip(0)
        of_control = left if control.share is None else control.share
        size, share = np.append(size, control.size[first]), np.append(share, of_control[first])
        rows = np.append(cell, cell[first])
    is_known = np.isfinite(size + share)
    size, share, rows, cells = size[is_known], share[is_known], rows[is_known], len(cell)
    arms, sizes, shares = (np.bincount(rows, each, cells) for each in (None, size, share))
    expected = np.maximum(sizes[rows] * share / np.maximum(shares[rows], 1e-300), 1e-9)
    statistic: Floats = np.bincount(rows, (size - expected) ** 2 / expected, cells)
    if own.dispersion is not None:
        np.maximum.at(inflation := np.ones(cells), cell, np.nan_to_num(own.dispersion))
        statistic = statistic / inflation
    degrees, place = np.unique(np.maximum(arms - 1, 1), return_inverse=True)
    return np.asarray((statistic > chdtri(degrees, P_VALUE)[place])[cell])


def nearest_splits(own: Assigned, control_size: Floats) -> Integers:
    """For each arm, its nearest usual ratio times `BINS`, plus the bin of its distance; or −1."""
    larger, total = np.maximum(own.size, control_size), own.size + control_size
    shares = USUAL_RATIOS / (1 + USUAL_RATIOS)
    with np.errstate(all="ignore"):
        nearest = np.searchsorted((shares[1:] + shares[:-1]) / 2, larger / total)
        variance = total * (shares * (1 - shares))[nearest]
        if own.dispersion is not None:
            variance *= np.maximum(own.dispersion, 1)
        z = np.abs(larger - total * shares[nearest]) / np.sqrt(variance)
        found = nearest * BINS + np.minimum(z // BIN_WIDTH, BINS - 1)
    return np.where(np.isnan(z), -1, found).astype(np.int16)


def count_splits(splits: Integers) -> Integers:
    """By usual ratio and bin. The counts of several partitions add up."""
    return np.bincount(splits + 1, minlength=len(USUAL_RATIOS) * BINS + 1)[1:].reshape(-1, BINS)
