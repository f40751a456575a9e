"""Each arm's lift over its control, and how much of its noise is the control's."""

from dataclasses import dataclass

import numpy as np

from ebdask.arrays import Columns, Floats, Hashes, Integers, Mask, distinct
from ebdask.noise import noise_of
from ebdask.noise.protocol import CONTROL, PRIOR_ONLY, Estimates, Sampling, statuses
from ebdask.prepare.hashing import combine

#: What may be wrong with the control of an arm that has data. All but the last leave no lift.
FLAWS = ("none", "missing", "several", "unusable", "near_zero", "differing")
NO_FLAW, MISSING, SEVERAL, UNUSABLE, NEAR_ZERO, DIFFERING = range(6)
#: Nearer to 0 than so many standard errors, a control makes a ratio's noise far from Gaussian.
LEAST_CONTROL_Z = 3.0
#: Arms are taken to differ by as much as their chi-squared exceeds its mean plus this. Under no
#: difference that removes five sixths of a ratio's bias, and from z = 3 it changes little.
CHI_SQUARED_MARGIN = 2.0
#: The control's share of the noise is that of its sample size, with the weight of so many degrees
#: of freedom, and that of its stated variance with the weight of its own.
SIZE_SHARE_DEGREES = 10


@dataclass(frozen=True)
class Arms(Columns):
    experiment: Hashes
    metric: Hashes
    is_control: Mask
    own: Estimates
    #: None if the controls have rows of their own.
    control: Estimates | None


@dataclass(frozen=True)
class Lifts(Estimates):
    #: Arm over control less 1, for relative lifts. `estimate` has a steadier denominator.
    ratio: Floats | None
    #: The correlation of a lift's noise with what all arms of its experiment share.
    control_loading: Floats
    #: 1 + Σ c and 1 + Σ c², for its noise's correlations c with the other arms'. By these a sum's
    #: variance exceeds that of independent rows, and that of a sum of squares.
    design_effects: Floats
    flaw: Integers


def lifts_of(arms: Arms, is_relative: bool) -> Lifts:
    """The rows of each experiment must all be here."""
    own = arms.own
    _, cell = distinct(combine([arms.experiment, arms.metric]))
    has_data = (own.status != PRIOR_ONLY) & ~arms.is_control
    if arms.control is None:
        control, flaw = _control_rows(arms, cell)
    else:
        control, (cell, flaw) = arms.control, _control_columns(arms.control, cell, has_data)
    flaw[(flaw == NO_FLAW) & (control.status == PRIOR_ONLY)] = UNUSABLE
    is_compared = has_data & ((flaw == NO_FLAW) | (flaw == DIFFERING))

    with np.errstate(all="ignore"):
        level, control_level = own.estimate, control.estimate
        family = noise_of(own.noise.lift_family(is_relative))
        if family.family != own.noise.family:
            level, control_level = _steady_levels(own, control, cell, is_compared)
        first, second = own.noise.sampling(own, level), own.noise.sampling(control, control_level)
        estimate, ratio, sign = own.estimate - control.estimate, None, 1.0
        if is_relative:
            is_near_zero = ~(control_level**2 > LEAST_CONTROL_Z**2 * second.variance)
            is_near_zero |= control.estimate * control_level <= 0
            flaw[is_compared & is_near_zero] = NEAR_ZERO
            is_compared &= ~is_near_zero
            # The delta method.
            estimate, ratio = estimate / control_level, own.estimate / control.estimate - 1
            ratio, sign = np.where(is_compared, ratio, np.nan), np.sign(level * control_level)
            first = first._replace(variance=first.variance / control_level**2)
            second = second._replace(variance=second.variance * (level / control_level**2) ** 2)
        sampling, share = _difference(first, second)
        dispersion, ancillary = family.from_sampling(sampling)
    estimate = np.where(is_compared, estimate, np.nan)
    status = np.where(arms.is_control, np.int8(CONTROL), statuses(estimate, dispersion))
    is_shared = (status < PRIOR_ONLY) & (flaw == NO_FLAW) & (share > 0)
    loading = np.where(is_shared, sign * np.sqrt(share), 0)
    effects = [1 + x * (np.bincount(cell, x)[cell] - x) for x in (loading, loading**2)]
    measured = estimate, np.where(is_compared, dispersion, np.nan), ancillary, status, family
    return Lifts(*measured, ratio, loading, np.array(effects, np.float32), flaw * has_data)


def _control_rows(arms: Arms, cell: Integers) -> tuple[Estimates, Integers]:
    rows = np.flatnonzero(arms.is_control)
    counts, place = np.bincount(cell[rows], minlength=len(cell)), np.zeros(len(cell), np.int64)
    place[cell[rows]] = rows
    flaw = np.array([MISSING, NO_FLAW, SEVERAL], np.int8)[counts[cell].clip(0, 2)]
    return arms.own.take(place[cell]), flaw


def _control_columns(
    control: Estimates, cell: Integers, has_data: Mask
) -> tuple[Integers, Integers]:
    """Where an experiment's rows give different controls, each row is compared on its own."""
    rows = np.flatnonzero(has_data & (control.status != PRIOR_ONLY))
    place, differs = np.zeros(len(cell), np.int64), np.zeros(len(cell), bool)
    place[cell[rows]] = rows
    for values in (control.estimate, control.dispersion):
        is_other = ~np.isclose(values[rows], values[place[cell[rows]]], rtol=1e-6, atol=0)
        differs[cell[rows[is_other]]] = True
    differs = differs[cell] & (control.status != PRIOR_ONLY)
    alone = np.where(differs, len(cell) + np.arange(len(cell)), cell)
    return alone, np.where(differs, np.int8(DIFFERING), np.int8(NO_FLAW))


def _steady_levels(
    own: Estimates, control: Estimates, cell: Integers, is_compared: Mask
) -> tuple[Floats, Floats]:
    """The arm's and the control's level, pulled to their experiment's as in James and Stein's rule.

    A variance or a denominator from a row's own estimate would share its lift's noise, and bias
    every weighted mean. The precision-weighted level of all arms is independent of that noise.
    """
    noise = own.noise

    def total(of_arm: Floats, of_control: Floats) -> Floats:
        terms = np.where(is_compared, of_arm + of_control / arm_count, 0)
        return np.asarray(np.bincount(cell, terms)[cell])

    def precisions(level: Floats) -> list[Floats]:
        first, second = (noise.sampling(rows, level).variance for rows in (own, control))
        # An exact level outweighs any other.
        return [1 / (variance + 1e-12 * (first + second) + 1e-150) for variance in (first, second)]

    arm_count = np.bincount(cell, is_compared)[cell]
    is_compared = is_compared & np.isfinite(sum(precisions(np.array(0.5))))
    first, second = precisions(np.array(0.5))  # Their proportions are the same at any level.
    pooled = total(first * own.estimate, second * control.estimate) / total(first, second)
    if noise.is_bounded:
        dispersion = 1 / total(1 / own.dispersion, 1 / control.dispersion)
        pooled = noise.with_half_an_event(pooled, dispersion)
        first, second = precisions(pooled)
    gaps = own.estimate - pooled, control.estimate - pooled
    chi_squared = total(first * gaps[0] ** 2, second * gaps[1] ** 2)
    kept = np.maximum(1 - (arm_count + CHI_SQUARED_MARGIN) / chi_squared, 0)
    return pooled + kept * gaps[0], pooled + kept * gaps[1]


def _difference(arm: Sampling, control: Sampling) -> tuple[Sampling, Floats]:
    """Of a difference, with Welch's degrees of freedom; and the control's share of its variance."""
    variance = arm.variance + control.variance
    found, share = Sampling(variance), control.variance / variance
    if arm.size is not None and control.size is not None:
        size = 1 / (1 / arm.size + 1 / control.size)
        found = found._replace(size=size)
        if arm.degrees is not None and control.degrees is not None:
            by_size = np.nan_to_num(size / control.size, nan=0.5)
            share = np.where(variance > 0, share, by_size)
            degrees = 1 / ((1 - share) ** 2 / arm.degrees + share**2 / control.degrees)
            found = found._replace(degrees=degrees)
            share = share + (by_size - share) / (1 + degrees / SIZE_SHARE_DEGREES)
    return found, share
