"""An arm against its control, as a difference or as a ratio, with the variance of that."""

from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.arms.controls import FEW_EVENTS, NEAR_ZERO, NO_FLAW
from ebdask.model.arms.levels import Levels
from ebdask.model.noise.protocol import Estimates, Sampling
from ebdask.model.noise.scales import LEAST_LOGGED_RATIO, RELATIVE

#: A ratio's noise is near Gaussian only if its control is this many standard errors from 0: by its
#: pooled level, and by its own estimate. The second is lower, or it would pick lucky controls.
LEAST_STEADY_Z, LEAST_OWN_Z = 3.5, 2.0
#: A lift of counts is not Gaussian if the arm or the control expects fewer events.
LEAST_EVENTS = 2.0
#: With fewer, the logarithm of a count has long tails and more variance than its formula says.
LEAST_LOGGED_EVENTS = 25.0
#: The score stands for a logarithm, so for means neither it nor its standard error may exceed this.
MOST_SCORE = 2.0


class Comparison(NamedTuple):
    estimate: Floats
    #: What the arm and the control each add to its variance.
    arm: Floats
    control: Floats
    flaw: Integers
    #: For a ratio: the relative lift as a user would compute it. `estimate` is on a working scale.
    plain: Floats | None = None


def difference(
    own: Estimates, control: Estimates, levels: Levels, first: Sampling, second: Sampling
) -> Comparison:
    flaw = np.where(_least_events(own, control, levels) < LEAST_EVENTS, FEW_EVENTS, NO_FLAW)
    return Comparison(own.estimate - control.estimate, first.variance, second.variance, flaw)


def ratio(
    own: Estimates, control: Estimates, levels: Levels, first: Sampling, second: Sampling
) -> Comparison:
    """(arm − control)/|control|.

    If either has too few data for a logarithm, the difference is divided by the pooled level
    instead. That is the score statistic, which is unbiased for a small lift (Yusuf et al., 1985).
    """
    assert levels.error is not None
    events, size = _least_events(own, control, levels), np.abs(levels.pooled)
    is_counted, gap = np.isfinite(events), own.estimate - control.estimate
    # Where arms clearly differ, a control that is lost in its noise is taken at its standard error.
    error = np.sqrt(second.variance)
    is_apart = (levels.arm != levels.control) & (np.abs(levels.arm) > np.abs(levels.control))
    is_apart &= (levels.arm > 0) & (control.estimate > -error)
    is_clear = _is_clear(control, levels, second)
    base = np.where(is_clear | ~is_apart, levels.control, np.maximum(levels.control, error))
    divisor = np.where(is_apart & ~is_clear, np.maximum(control.estimate, 0), control.estimate)
    estimate, *variances = _logged(own.estimate, divisor, levels.arm, base, first, second, True)

    is_steady = is_clear & (np.sqrt(first.variance) < np.maximum(size, np.abs(levels.arm)) / 2)
    is_logged = is_apart | np.where(is_counted, events >= LEAST_LOGGED_EVENTS, is_steady)
    is_logged |= (levels.arm != levels.control) & (is_clear | is_counted)
    is_scored = (levels.arm == levels.control) & (size > LEAST_STEADY_Z * levels.error)
    is_scored &= np.maximum(gap**2, first.variance + second.variance) < (MOST_SCORE * size) ** 2
    has_no_events = is_counted & (own.estimate + control.estimate == 0) & (events < LEAST_EVENTS)
    cases = [has_no_events, events < LEAST_EVENTS, is_logged | is_scored | is_counted]
    flaw = np.select(cases, [NEAR_ZERO, FEW_EVENTS, NO_FLAW], NEAR_ZERO)
    divisor = np.where(control.estimate == 0, second.variance / base / 2, control.estimate)
    return Comparison(
        np.where(is_logged, estimate, gap / size),
        np.where(is_logged, variances[0], first.variance / size**2),
        np.where(is_logged, variances[1], second.variance / size**2),
        flaw,
        gap / np.abs(divisor),
    )


def ratio_to_signed_control(
    own: Estimates, control: Estimates, levels: Levels, first: Sampling, second: Sampling
) -> Comparison:
    """arm/control − 1, as models of formats 1 and 2 take it."""
    found = _logged(
        own.estimate, control.estimate, levels.arm, levels.control, first, second, False
    )
    flaw = np.where(_is_clear(control, levels, second), NO_FLAW, NEAR_ZERO)
    return Comparison(*found, flaw, own.estimate / control.estimate - 1)


def _logged(
    arm: Floats,
    control: Floats,
    arm_level: Floats,
    base: Floats,
    first: Sampling,
    second: Sampling,
    up_is_positive: bool,
) -> tuple[Floats, Floats, Floats]:
    """The lift on its working scale, and the two parts of its variance by the delta method."""
    sign, quotient = np.where(up_is_positive & (base < 0), -1, 1), arm_level / base
    steady = 1 + sign * (quotient - 1)
    slope = 1 / (base * np.maximum(steady, LEAST_LOGGED_RATIO))
    # The log of a level is low by half its squared relative error. For a count this adds a half.
    # Under a negative control the lift is log(2 − arm/control), which bends 3 times as much in it.
    arm = arm + sign * (steady > LEAST_LOGGED_RATIO) * first.variance * slope / 2
    lift = sign * (arm / (control + (2 - sign) * second.variance / base / 2) - 1)
    variances = first.variance * slope**2, second.variance * (quotient * slope) ** 2
    return RELATIVE.working(lift), *variances


def _is_clear(control: Estimates, levels: Levels, sampling: Sampling) -> Mask:
    base, error = levels.control, np.sqrt(sampling.variance)
    is_steady = np.abs(base) > LEAST_STEADY_Z * error
    return np.asarray(is_steady & (control.estimate * np.sign(base) > LEAST_OWN_Z * error))


def _least_events(own: Estimates, control: Estimates, levels: Levels) -> Floats:
    """What the smaller of the two samples expects. Infinite unless events are counted."""
    smaller = np.maximum(own.dispersion, control.dispersion)
    return own.noise.space.expected_events(levels.pooled, smaller)
