"""Each arm's lift over its control, and how much of its noise is the control's."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.arms.controls import (
    FEW_EVENTS,
    NEAR_ZERO,
    NO_FLAW,
    WITHOUT_LIFT,
    Arms,
    find_controls,
)
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import CONTROL, PRIOR_ONLY, Estimates, Sampling, statuses
from ebdask.model.noise.scales import LEAST_LOGGED_RATIO, RELATIVE

#: Arms' levels are pooled unless their chi-squared exceeds its mean by this, as chance seldom does.
CHI_SQUARED_MARGIN = 10.0
#: In a difference's variance, an arm's own rate counts half once it has this many events.
OWN_RATE_EVENTS = 400.0
#: A ratio's noise is near Gaussian only if its control is this many standard errors from 0: by its
#: pooled level, and by its own estimate. The second is lower, or it would pick lucky controls.
LEAST_STEADY_Z, LEAST_OWN_Z = 3.5, 2.0
#: A difference of counts is not Gaussian if the arm or the control expects fewer events.
LEAST_EVENTS = 2.0
#: The control's share of a lift's noise is a weighted mean of two estimates: one from the sample
#: sizes, which counts as this many degrees of freedom, and one from the stated variances.
SIZE_SHARE_DEGREES = 10


class Levels(NamedTuple):
    """Estimates of the true levels, at which variances are taken. They share little noise."""

    #: The precision-weighted level of all the experiment's arms.
    pooled: Floats
    arm: Floats
    control: Floats


def steady_levels(
    own: Estimates, control: Estimates, cell: Integers, is_compared: Mask, is_relative: bool
) -> Levels:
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
    dispersion = 1 / total(1 / own.dispersion, 1 / control.dispersion)
    pooled, trust = noise.space.off_the_edge(pooled, dispersion), np.ones(1)
    first, second = precisions(pooled)
    if not is_relative:
        events = noise.space.expected_events(pooled, dispersion)
        trust = 1 / (1 + OWN_RATE_EVENTS * (arm_count + 1) / events)
    gaps = own.estimate - pooled, control.estimate - pooled
    chi_squared = total(first * gaps[0] ** 2, second * gaps[1] ** 2)
    kept = trust * np.maximum(1 - (arm_count + CHI_SQUARED_MARGIN) / chi_squared, 0)
    return Levels(pooled, pooled + kept * gaps[0], pooled + kept * gaps[1])


@dataclass(frozen=True)
class Lifts(Estimates):
    #: For relative lifts: arm over control less 1. `estimate` is then on their working scale.
    ratio: Floats | None
    #: For relative lifts: −1 where a negative control reverses the sign of the noise.
    noise_sign: Integers | None
    #: The correlation of a lift's noise with what all arms of its experiment share.
    control_loading: Floats
    #: How much a shared control inflates the variance of a mean, 1 + Σc, and of a sum of squares,
    #: 1 + Σc². The c are the correlations of this lift's noise with the other arms'.
    design_effects: Floats
    flaw: Integers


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
    # Otherwise a lift's variance is just the sum of two stated ones.
    needs_levels = family.family != noise.family
    with np.errstate(all="ignore"):
        levels = Levels(own.estimate, own.estimate, control.estimate)
        if needs_levels:
            levels = steady_levels(own, control, cell, is_compared, is_relative)
        first, second = noise.sampling(own, levels.arm), noise.sampling(control, levels.control)
        lift = (_ratio if is_relative else _difference)(own, control, levels, first, second)
        flaw[is_compared & lift.is_flawed] = lift.flaw
        is_compared &= flaw != NEAR_ZERO
        variance, quotient = lift.arm + lift.control, own.estimate / control.estimate
        sampling, share = _of_a_difference(first, second, lift.control / variance)
        dispersion, ancillary = family.from_sampling(sampling)
        if needs_levels:
            family = replace(family, parameters={"is_relative": float(is_relative)})
            unit = levels.pooled**-2.0 if is_relative else np.ones(1)
            factor = np.where(sampling.variance > 0, variance / sampling.variance, unit)
            # The variance for one unit of size, which the spread of lifts often follows.
            pooled = sum(noise.sampling(rows, levels.pooled).variance for rows in (own, control))
            ancillary += [factor, np.where(is_compared, pooled * unit * ancillary[2], np.nan)]

    estimate, dispersion = (np.where(is_compared, v, np.nan) for v in (lift.estimate, dispersion))
    status = np.where(arms.is_control, np.int8(CONTROL), statuses(estimate, dispersion))
    is_shared &= (status < PRIOR_ONLY) & (share > 0)
    loading, ratio, noise_sign = np.sqrt(np.where(is_shared, share, 0)), None, None
    if is_relative:
        ratio = np.where(is_compared, quotient - 1, np.nan)
        noise_sign = np.where(levels.control < 0, np.int8(-1), np.int8(1))
        loading *= np.where(levels.arm < 0, -noise_sign, noise_sign)
    effects = [1 + x * (np.bincount(cell, x)[cell] - x) for x in (loading, loading**2)]
    shared = loading.astype(np.float32), np.array(effects, np.float32)
    measured = estimate, dispersion, ancillary, status, family
    return Lifts(*measured, ratio, noise_sign, *shared, flaw * has_data)


def _difference(
    own: Estimates, control: Estimates, levels: Levels, first: Sampling, second: Sampling
) -> _Lift:
    smaller = np.maximum(own.dispersion, control.dispersion)  # The smaller sample's dispersion.
    events = own.noise.space.expected_events(levels.pooled, smaller)
    difference = own.estimate - control.estimate
    return _Lift(difference, first.variance, second.variance, events < LEAST_EVENTS, FEW_EVENTS)


def _ratio(
    own: Estimates, control: Estimates, levels: Levels, first: Sampling, second: Sampling
) -> _Lift:
    """On the working scale, with its variance by the delta method."""
    base, error = levels.control, np.sqrt(second.variance)
    is_clear = np.abs(base) > LEAST_STEADY_Z * error
    is_clear &= control.estimate * np.sign(base) > LEAST_OWN_Z * error
    steady = levels.arm / base
    slope = 1 / (base * np.maximum(steady, LEAST_LOGGED_RATIO))
    # The log of a level is low by half its squared relative error. For a count this adds a half.
    arm = own.estimate + (steady > LEAST_LOGGED_RATIO) * first.variance * slope / 2
    ratio = arm / (control.estimate + second.variance / base / 2)
    variances = first.variance * slope**2, second.variance * (steady * slope) ** 2
    return _Lift(RELATIVE.working(ratio - 1), *variances, ~is_clear, NEAR_ZERO)


def _of_a_difference(arm: Sampling, control: Sampling, share: Floats) -> tuple[Sampling, Floats]:
    """The difference's sampling, with Welch's degrees of freedom, and the control's share of it."""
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
    share += (by_size - share) / (1 + degrees / SIZE_SHARE_DEGREES)
    return Sampling(found.variance, degrees, size), share
