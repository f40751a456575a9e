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

    If either has too few data for a logarithm, its tangent at their steady levels stands for it.
    At the pooled level that is the score statistic, which is unbiased for a small lift (Yusuf et
    al., 1985).
    """
    assert levels.error is not None
    events, size = _least_events(own, control, levels), np.abs(levels.pooled)
    is_counted, gap = np.isfinite(events), own.estimate - control.estimate
    # The score suits only a small lift, so means that clearly differ take the logarithm regardless.
    differs, (is_steady, has_a_sign) = levels.arm != levels.control, _clear(control, levels, second)
    is_precise = is_steady & has_a_sign & (first.variance < (size / 2) ** 2)
    each = (own, levels.arm), (control, levels.control)
    fewer = np.minimum(*(own.noise.space.expected_events(at, rows.dispersion) for rows, at in each))
    is_logged = np.where(
        is_counted, fewer >= LEAST_LOGGED_EVENTS, (differs & has_a_sign) | is_precise
    )
    is_scored = ~differs & (size > LEAST_STEADY_Z * levels.error)
    is_scored &= np.maximum(gap**2, first.variance + second.variance) < (MOST_SCORE * size) ** 2
    has_events = (own.estimate + control.estimate > 0) | (events >= LEAST_EVENTS)
    has_a_lift = np.where(is_counted, has_events, is_logged | is_scored)
    flaw = np.select([~has_a_lift, events < LEAST_EVENTS], [NEAR_ZERO, FEW_EVENTS], NO_FLAW)

    sign = np.where(levels.control < 0, -1, 1)
    logged, tangent, of_arm, of_control = _logged(own, control, levels, first, second, sign)
    estimate = np.where(is_logged, logged, tangent)
    half_an_event = second.variance / levels.control / 2
    plain = gap / np.abs(np.where(control.estimate == 0, half_an_event, control.estimate))
    return Comparison(estimate, of_arm, of_control, flaw, plain)


def ratio_to_signed_control(
    own: Estimates, control: Estimates, levels: Levels, first: Sampling, second: Sampling
) -> Comparison:
    """arm/control − 1, as models of formats 1 and 2 take it."""
    flaw = np.where(np.all(_clear(control, levels, second), axis=0), NO_FLAW, NEAR_ZERO)
    logged, _, of_arm, of_control = _logged(own, control, levels, first, second, np.ones(1))
    return Comparison(logged, of_arm, of_control, flaw, own.estimate / control.estimate - 1)


def _logged(
    own: Estimates,
    control: Estimates,
    levels: Levels,
    first: Sampling,
    second: Sampling,
    sign: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """sign·(arm/control − 1) on its working scale, its tangent, and the parts of their variance.

    That variance is by the delta method, so for the tangent it holds with few data too.
    """
    base, quotient = levels.control, levels.arm / levels.control
    steady = 1 + sign * (quotient - 1)
    slope = 1 / (base * np.maximum(steady, LEAST_LOGGED_RATIO))
    # The log of a level is low by half its squared relative error. For a count this adds a half.
    # With a sign of −1 it is log(2 − arm/control), which bends 3 times as much in the control.
    arm = own.estimate + sign * (steady > LEAST_LOGGED_RATIO) * first.variance * slope / 2
    lift = sign * (arm / (control.estimate + (2 - sign) * second.variance / base / 2) - 1)
    variances = first.variance * slope**2, second.variance * (quotient * slope) ** 2
    step = sign * slope * (own.estimate - quotient * control.estimate)
    return RELATIVE.working(lift), RELATIVE.working(sign * (quotient - 1)) + step, *variances


def _clear(control: Estimates, levels: Levels, sampling: Sampling) -> tuple[Mask, Mask]:
    """Whether the control is clear of 0: by its steady level, and by its own estimate."""
    base, error = levels.control, np.sqrt(sampling.variance)
    is_steady = np.abs(base) > LEAST_STEADY_Z * error
    return is_steady, control.estimate * np.sign(base) > LEAST_OWN_Z * error


def _least_events(own: Estimates, control: Estimates, levels: Levels) -> Floats:
    """What the smaller of the two samples expects. Infinite unless events are counted."""
    smaller = np.maximum(own.dispersion, control.dispersion)
    return own.noise.space.expected_events(levels.pooled, smaller)
