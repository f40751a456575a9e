"""Each arm's lift over its control, and how much of its noise is the control's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebdask.arrays import Floats, Integers, Mask
from ebdask.experiments.controls import (
    FEW_EVENTS,
    NEAR_ZERO,
    NO_FLAW,
    WITHOUT_LIFT,
    Arms,
    find_controls,
)
from ebdask.noise import noise_of
from ebdask.noise.protocol import CONTROL, PRIOR_ONLY, Estimates, Sampling, statuses
from ebdask.noise.scales import LEAST_LOGGED_RATIO, RELATIVE

#: The standard errors by which a control's steady level, and its own estimate, must be off 0 for a
#: ratio's noise to be near Gaussian. The second is lower, so it seldom picks lucky controls.
LEAST_STEADY_Z, LEAST_OWN_Z = 3.5, 2.0
#: A difference of counts is not Gaussian if the arm or the control expects fewer events.
LEAST_EVENTS = 2.0
#: Levels differ by as much as their chi-squared exceeds its mean plus this, as chance seldom does.
CHI_SQUARED_MARGIN = 10.0
#: In a difference's variance, an arm's own rate counts half once it has this many events.
OWN_RATE_EVENTS = 400.0
#: The control's share of the noise is that of its sample size, with the weight of so many degrees
#: of freedom, and that of its stated variance with the weight of its own.
SIZE_SHARE_DEGREES = 10


@dataclass(frozen=True)
class Lifts(Estimates):
    #: For relative lifts: arm over control less 1. `estimate` is then on their working scale.
    ratio: Floats | None
    #: For relative lifts: −1 where a negative control turns the noise about.
    noise_sign: Integers | None
    #: The correlation of a lift's noise with what all arms of its experiment share.
    control_loading: Floats
    #: 1 + Σ c and 1 + Σ c², for its noise's correlations c with the other arms'.
    design_effects: Floats
    flaw: Integers


class _Levels(NamedTuple):
    """True levels to take variances at. They hardly share the noise of any lift."""

    #: Of all the experiment's arms.
    pooled: Floats
    arm: Floats
    control: Floats


class _Lift(NamedTuple):
    estimate: Floats
    #: What the arm and the control each add to its variance.
    arm: Floats
    control: Floats
    #: Where it has a flaw of this kind.
    is_flawed: Mask
    flaw: int


def lifts_of(arms: Arms, is_relative: bool) -> Lifts:
    """The rows of each experiment must all be here."""
    own, (control, cell, flaw) = arms.own, find_controls(arms)
    has_data = (own.status != PRIOR_ONLY) & ~arms.is_control
    is_compared, is_shared = has_data & ~np.isin(flaw, WITHOUT_LIFT), flaw == NO_FLAW
    noise, family = own.noise, noise_of(own.noise.lift_family(is_relative))
    if family.family != noise.family:
        family = replace(family, parameters={"is_relative": float(is_relative)})
    with np.errstate(all="ignore"):
        levels = _Levels(own.estimate, own.estimate, control.estimate)
        if family.family != noise.family:
            levels = _steady_levels(own, control, cell, is_compared, is_relative)
        first, second = noise.sampling(own, levels.arm), noise.sampling(control, levels.control)
        lift = (_ratio if is_relative else _difference)(own, control, levels, first, second)
        flaw[is_compared & lift.is_flawed] = lift.flaw
        is_compared &= flaw != NEAR_ZERO
        sampling, share = _of_a_difference(first, second, lift.control / (lift.arm + lift.control))
        dispersion, ancillary = family.from_sampling(sampling)
        if family.family != noise.family:
            unit = levels.pooled**-2.0 if is_relative else np.ones(1)
            factor = np.where(
                sampling.variance > 0, (lift.arm + lift.control) / sampling.variance, unit
            )
            # What the size of lifts often follows: a rate itself, or else the precision.
            pooled = (
                sum(noise.sampling(rows, levels.pooled).variance for rows in (own, control)) * unit
            )
            ancillary += [factor, np.where(is_compared, pooled * ancillary[2], np.nan)]
        ratio = (
            np.where(is_compared, own.estimate / control.estimate - 1, np.nan)
            if is_relative
            else None
        )
    estimate, dispersion = (np.where(is_compared, v, np.nan) for v in (lift.estimate, dispersion))
    status = np.where(arms.is_control, np.int8(CONTROL), statuses(estimate, dispersion))
    is_shared &= (status < PRIOR_ONLY) & (share > 0)
    sign = np.sign(levels.arm * levels.control) if is_relative else 1
    loading = np.where(is_shared, sign * np.sqrt(share), 0)
    effects = [1 + x * (np.bincount(cell, x)[cell] - x) for x in (loading, loading**2)]
    turned = np.where(levels.control < 0, np.int8(-1), np.int8(1)) if is_relative else None
    measured = estimate, dispersion, ancillary, status, family
    return Lifts(
        *measured,
        ratio,
        turned,
        loading.astype(np.float32),
        np.array(effects, np.float32),
        flaw * has_data,
    )


def _steady_levels(
    own: Estimates, control: Estimates, cell: Integers, is_compared: Mask, is_relative: bool
) -> _Levels:
    """The arm's and the control's level, pulled to their experiment's as in James and Stein's rule.

    A variance from a row's own estimate would share its lift's noise, and bias every weighted mean.
    The precision-weighted level of all arms is independent of that noise.
    """
    noise = own.noise

    def total(of_arm: Floats, of_control: Floats) -> Floats:
        terms = np.where(is_compared, of_arm + of_control / arm_count, 0)
        return np.asarray(np.bincount(cell, terms)[cell])

    def precisions(level: Floats) -> list[Floats]:
        first, second = (noise.sampling(rows, level).variance for rows in (own, control))
        # An exact level outweighs any other.
        return [1 / (variance + 1e-12 * (first + second) + 1e-150) for variance in (first, second)]

    first, second = precisions(np.array(0.5))  # Their proportions are the same at any level.
    is_compared = is_compared & np.isfinite(first + second)
    arm_count = np.bincount(cell, is_compared)[cell]
    pooled = total(first * own.estimate, second * control.estimate) / total(first, second)
    trust = np.ones(1)
    if noise.is_bounded:
        dispersion = 1 / total(1 / own.dispersion, 1 / control.dispersion)
        is_certain = noise.variance_function(pooled) <= 0
        pooled = np.where(is_certain, noise.with_half_an_event(pooled, dispersion), pooled)
        first, second = precisions(pooled)
        if not is_relative:
            trust = 1 / (1 + OWN_RATE_EVENTS * (arm_count + 1) / _events(pooled, dispersion, own))
    gaps = own.estimate - pooled, control.estimate - pooled
    chi_squared = total(first * gaps[0] ** 2, second * gaps[1] ** 2)
    kept = trust * np.maximum(1 - (arm_count + CHI_SQUARED_MARGIN) / chi_squared, 0)
    return _Levels(pooled, pooled + kept * gaps[0], pooled + kept * gaps[1])


def _events(rate: Floats, dispersion: Floats, rows: Estimates) -> Floats:
    """The variance of the count: about the expected events, or the failures if those are fewer."""
    return np.asarray(rows.noise.variance_function(rate) / dispersion)


def _difference(
    own: Estimates, control: Estimates, levels: _Levels, first: Sampling, second: Sampling
) -> _Lift:
    is_rare = np.zeros(len(own), bool)
    if own.noise.is_bounded:
        is_rare = (
            _events(levels.pooled, np.maximum(own.dispersion, control.dispersion), own)
            < LEAST_EVENTS
        )
    return _Lift(
        own.estimate - control.estimate, first.variance, second.variance, is_rare, FEW_EVENTS
    )


def _ratio(
    own: Estimates, control: Estimates, levels: _Levels, first: Sampling, second: Sampling
) -> _Lift:
    """On the working scale, with its variance by the delta method."""
    base, error = levels.control, np.sqrt(second.variance)
    is_clear = (np.abs(base) > LEAST_STEADY_Z * error) & (
        control.estimate * np.sign(base) > LEAST_OWN_Z * error
    )
    steady = levels.arm / base
    slope = 1 / (base * np.maximum(steady, LEAST_LOGGED_RATIO))
    # The log of a level is low by half its squared relative error. For a count this adds a half.
    arm = own.estimate + (steady > LEAST_LOGGED_RATIO) * first.variance * slope / 2
    ratio = arm / (control.estimate + second.variance / base / 2)
    variances = first.variance * slope**2, second.variance * (steady * slope) ** 2
    return _Lift(RELATIVE.working(ratio - 1), *variances, ~is_clear, NEAR_ZERO)


def _of_a_difference(arm: Sampling, control: Sampling, share: Floats) -> tuple[Sampling, Floats]:
    """With Welch's degrees of freedom; and the control's `share`, steadied if those are few."""
    found = Sampling(arm.variance + control.variance)
    if arm.size is None or control.size is None:
        return found, share
    size = 1 / (1 / arm.size + 1 / control.size)
    if arm.degrees is None or control.degrees is None:
        return found._replace(size=size), share
    by_size = np.nan_to_num(size / control.size, nan=0.5)
    stated = np.where(found.variance > 0, control.variance / found.variance, by_size)
    degrees = 1 / ((1 - stated) ** 2 / arm.degrees + stated**2 / control.degrees)
    degrees[np.minimum(arm.degrees, control.degrees) == 0] = 0
    share = np.where(found.variance > 0, share, by_size)
    return Sampling(found.variance, degrees, size), share + (by_size - share) / (
        1 + degrees / SIZE_SHARE_DEGREES
    )
