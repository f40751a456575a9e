"""The levels of an experiment's arms, at which the variances of their lifts are taken."""

from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.noise.protocol import Estimates

#: Arms' levels are pooled unless their chi-squared exceeds its mean by this, as chance seldom does.
CHI_SQUARED_MARGIN = 10.0
#: In a difference's variance, an arm's own rate counts half once it has this many events.
OWN_RATE_EVENTS = 400.0


class Levels(NamedTuple):
    """Estimates of the true levels, at which variances are taken. They share little noise."""

    #: The precision-weighted level of all the experiment's arms.
    pooled: Floats
    arm: Floats
    control: Floats
    #: The standard error of the pooled level.
    error: Floats | None = None


def steady_levels(
    own: Estimates,
    control: Estimates,
    cell: Integers,
    is_compared: Mask,
    is_relative: bool,
    heeds_degrees: bool,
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
    squares = [first * gaps[0] ** 2, second * gaps[1] ** 2]
    for side, rows in enumerate((own, control) if heeds_degrees else ()):
        # An error from few values can be far too small. This is nearly the z² with the same p.
        if (degrees := noise.sampling(rows, pooled).degrees) is not None:
            degrees = degrees.clip(1, 1e9)
            squares[side] = (degrees - 0.5) * np.log1p(squares[side] / degrees)
    chi_squared = total(*squares)
    kept = trust * np.maximum(1 - (arm_count + CHI_SQUARED_MARGIN) / chi_squared, 0)
    error = total(first, second) ** -0.5
    return Levels(pooled, pooled + kept * gaps[0], pooled + kept * gaps[1], error)
