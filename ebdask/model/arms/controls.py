"""Match each arm with its control, whether that has a row of its own or stands beside the arm."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, distinct
from ebdask.model.arms.allocation import Assigned, contradict_the_plan
from ebdask.model.hashing import combine
from ebdask.model.noise.protocol import PRIOR_ONLY, Estimates

#: What may be wrong with an arm that has data. With the first few it has no lift.
FLAWS = (
    *("none", "missing", "several", "unusable", "near_zero", "mismatched"),
    *("differing", "few_events", "pooled"),
)
NO_FLAW, MISSING, SEVERAL, UNUSABLE, NEAR_ZERO, MISMATCHED, DIFFERING, FEW_EVENTS, POOLED = range(9)
WITHOUT_LIFT = (MISSING, SEVERAL, UNUSABLE, NEAR_ZERO, MISMATCHED)


@dataclass(frozen=True)
class Arms(Columns):
    experiment: Hashes
    metric: Hashes
    is_control: Mask
    own: Estimates
    #: None if the controls have rows of their own.
    control: Estimates | None
    #: None if the table has no sample sizes, or for the controls if they have rows.
    assigned: Assigned | None = None
    control_assigned: Assigned | None = None


class Controls(NamedTuple):
    """For each row."""

    estimates: Estimates
    #: A number that the rows with one control share.
    cell: Integers
    flaw: Integers
    size: Floats | None


def find_controls(arms: Arms, may_pool: bool) -> Controls:
    _, cell = distinct(combine([arms.experiment, arms.metric]))
    if arms.control is None:
        control, flaw, size = _from_rows(arms, cell, may_pool)
    else:
        control, differs = arms.control, _differing(arms.control, cell)
        # Each such row is compared on its own.
        cell = np.where(differs, len(cell) + np.arange(len(cell)), cell)
        flaw = np.where(differs, np.int8(DIFFERING), np.int8(NO_FLAW))
        size = None if arms.control_assigned is None else arms.control_assigned.size
    flaw[np.isin(flaw, (NO_FLAW, POOLED)) & (control.status == PRIOR_ONLY)] = UNUSABLE
    if arms.assigned is not None and arms.assigned.share is not None:
        cells = distinct(cell.astype(np.uint64))[1]
        flaw[contradict_the_plan(arms.assigned, arms.control_assigned, cells)] = MISMATCHED
    return Controls(control, cell, flaw, size)


def _from_rows(
    arms: Arms, cell: Integers, may_pool: bool
) -> tuple[Estimates, Integers, Floats | None]:
    rows, own = np.flatnonzero(arms.is_control), arms.own
    counts, place = np.bincount(cell[rows], minlength=len(cell)), np.zeros(len(cell), np.int64)
    place[cell[rows]] = rows
    size = None if arms.assigned is None else arms.assigned.size
    if may_pool and len(several := _poolable(own, rows[counts[cell[rows]] > 1], cell)):
        cells, code = np.unique(cell[several], return_inverse=True)
        place[cells] = len(own) + np.arange(len(cells))
        own = Estimates.concat([own, own.noise.pooled(own.take(several), code)])
        size = None if size is None else np.append(size, np.bincount(code, size[several]))
    flaws = np.array([MISSING, NO_FLAW, POOLED if may_pool else SEVERAL], np.int8)
    size = None if size is None else np.where(counts[cell] > 0, size[place[cell]], np.nan)
    return own.take(place[cell]), flaws[counts[cell].clip(0, 2)], size


def _poolable(own: Estimates, rows: Integers, cell: Integers) -> Integers:
    """Those with data. A control that is written once for each of its arms counts once."""
    rows = rows[own.status[rows] != PRIOR_ONLY]
    values = [cell[rows], own.estimate[rows], own.dispersion[rows]]
    return np.asarray(rows[np.unique(values, axis=1, return_index=True)[1]])


def _differing(control: Estimates, cell: Integers) -> Mask:
    """The rows of experiments that do not give one control throughout."""
    is_usable = control.status != PRIOR_ONLY
    rows, place = np.flatnonzero(is_usable), np.zeros(len(cell), np.int64)
    place[cell[rows]] = rows
    differs = np.zeros(len(cell), bool)
    for values in (control.estimate, control.dispersion):
        is_other = ~np.isclose(values[rows], values[place[cell[rows]]], rtol=1e-6, atol=0)
        differs[cell[rows[is_other]]] = True
    return np.asarray(differs[cell] & is_usable)
