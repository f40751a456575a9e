"""Each arm's lift over its control, and how much of its noise is the control's."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.arms.allocation import nearest_splits
from ebdask.model.arms.comparisons import difference, ratio, ratio_to_signed_control
from ebdask.model.arms.controls import NO_FLAW, POOLED, WITHOUT_LIFT, Arms, find_controls
from ebdask.model.arms.levels import Levels, steady_levels
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import CONTROL, PRIOR_ONLY, Estimates, Sampling, statuses

#: The control's share of a lift's noise is a weighted mean of two estimates: one from the sample
#: sizes, which counts as this many degrees of freedom, and one from the stated variances.
SIZE_SHARE_DEGREES = 10


@dataclass(frozen=True)
class Lifts(Estimates):
    #: For relative lifts: (arm − control)/|control|. `estimate` is then on their working scale.
    ratio: Floats | None
    #: For relative lifts to a signed control: −1 where that reverses the sign of the noise.
    noise_sign: Integers | None
    #: The correlation of a lift's noise with what all arms of its experiment share.
    control_loading: Floats
    #: How much a shared control inflates the variance of a mean, 1 + Σc, and of a sum of squares,
    #: 1 + Σc². The c are the correlations of this lift's noise with the other arms'.
    design_effects: Floats
    flaw: Integers
    #: Where sizes are known and no plan is: see `nearest_splits`.
    split: Integers | None


def lifts_of(arms: Arms, is_relative: bool, is_before_format_3: bool = False) -> Lifts:
    """The rows of each experiment must all be here. An older model keeps the rules that it had."""
    is_current, own = not is_before_format_3, arms.own
    control, cell, flaw, control_size = find_controls(arms, may_pool=is_current)
    has_data = (own.status != PRIOR_ONLY) & ~arms.is_control
    is_compared = has_data & ~np.isin(flaw, WITHOUT_LIFT)
    is_shared = np.isin(flaw, (NO_FLAW, POOLED))
    compare = (ratio if is_current else ratio_to_signed_control) if is_relative else difference
    noise = own.noise
    family = noise_of(noise.lift_family(is_relative), noise.parameters)
    # Otherwise a lift's variance is just the sum of two stated ones.
    needs_levels = family.family != noise.family
    with np.errstate(all="ignore"):
        levels = Levels(own.estimate, own.estimate, control.estimate)
        if needs_levels:
            levels = steady_levels(own, control, cell, is_compared, is_relative, is_current)
        first, second = noise.sampling(own, levels.arm), noise.sampling(control, levels.control)
        lift = compare(own, control, levels, first, second)
        flaw = np.where(is_compared & (lift.flaw != NO_FLAW), lift.flaw, flaw).astype(np.int8)
        is_compared &= ~np.isin(flaw, WITHOUT_LIFT)
        variance = lift.arm + lift.control
        sampling, share = _of_a_difference(first, second, lift.control / variance)
        dispersion, ancillary = family.from_sampling(sampling)
        if needs_levels:
            family = family.with_parameters(is_relative=float(is_relative))
            unit = levels.pooled**-2.0 if is_relative else np.ones(1)
            factor = np.where(sampling.variance > 0, variance / sampling.variance, unit)
            # The variance for one unit of size, which the spread of lifts often follows.
            pooled = sum(noise.sampling(rows, levels.pooled).variance for rows in (own, control))
            ancillary += [factor, np.where(is_compared, pooled * unit * ancillary[2], np.nan)]

    estimate, dispersion = (np.where(is_compared, v, np.nan) for v in (lift.estimate, dispersion))
    status = np.where(arms.is_control, np.int8(CONTROL), statuses(estimate, dispersion))
    is_shared &= (status < PRIOR_ONLY) & (share > 0)
    loading, plain, noise_sign, split = np.sqrt(np.where(is_shared, share, 0)), None, None, None
    if lift.plain is not None:
        plain = np.where(is_compared, lift.plain, np.nan)
        noise_sign = np.where((levels.control < 0) & is_before_format_3, np.int8(-1), np.int8(1))
        loading *= np.where((levels.arm < 0) == (levels.control < 0), 1, -1)
    if arms.assigned is not None and arms.assigned.share is None and control_size is not None:
        split = nearest_splits(arms.assigned, control_size)
    effects = [1 + x * (np.bincount(cell, x)[cell] - x) for x in (loading, loading**2)]
    shared = loading.astype(np.float32), np.array(effects, np.float32)
    measured = estimate, dispersion, ancillary, status, family
    return Lifts(*measured, plain, noise_sign, *shared, flaw * has_data, split)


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
