"""Match each arm with its control, whether that has a row of its own or stands beside the arm."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Hashes, Integers, Mask, distinct
from ebdask.model.hashing import combine
from ebdask.model.noise.protocol import PRIOR_ONLY, Estimates

#: What may be wrong with an arm that has data.
FLAWS = ("none", "missing", "several", "unusable", "near_zero", "differing", "few_events")
NO_FLAW, MISSING, SEVERAL, UNUSABLE, NEAR_ZERO, DIFFERING, FEW_EVENTS = range(7)
WITHOUT_LIFT = (MISSING, SEVERAL, UNUSABLE, NEAR_ZERO)


@dataclass(frozen=True)
class Arms(Columns):
    experiment: Hashes
    metric: Hashes
    is_control: Mask
    own: Estimates
    #: None if the controls have rows of their own.
    control: Estimates | None


def find_controls(arms: Arms) -> tuple[Estimates, Integers, Integers]:
    """Each row's control, a number that the rows with that control share, and its flaw."""
    _, cell = distinct(combine([arms.experiment, arms.metric]))
    if arms.control is None:
        control, flaw = _from_rows(arms, cell)
    else:
        control, differs = arms.control, _differing(arms.control, cell)
        # Each such row is compared on its own.
        cell = np.where(differs, len(cell) + np.arange(len(cell)), cell)
        flaw = np.where(differs, np.int8(DIFFERING), np.int8(NO_FLAW))
    flaw[(flaw == NO_FLAW) & (control.status == PRIOR_ONLY)] = UNUSABLE
    return control, cell, flaw


def _from_rows(arms: Arms, cell: Integers) -> tuple[Estimates, Integers]:
    rows = np.flatnonzero(arms.is_control)
    counts, place = np.bincount(cell[rows], minlength=len(cell)), np.zeros(len(cell), np.int64)
    place[cell[rows]] = rows
    flaw = np.array([MISSING, NO_FLAW, SEVERAL], np.int8)[counts[cell].clip(0, 2)]
    return arms.own.take(place[cell]), flaw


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
