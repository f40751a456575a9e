"""Rows that reached the table by a rule, such as |z| > 1.96.

Given the prior, a row's posterior is the same however it was selected (Dawid, 1994). But the prior
must be fitted to the truncated likelihood, p(Z)/P(kept). Every rule is held as a side, which is 1,
−1 or else 0 for both, and a cutoff for each row that side·Z, or |Z|, exceeds.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from ebdask.base.arrays import Floats, finite_or_zero
from ebdask.model.noise.inputs import InputColumns
from ebdask.model.noise.scales import SCALES
from ebdask.model.noise.standard_errors import critical_value, rounding_unit

#: Rules and values are often given to three digits, as 5.45 is for p = 5e-8.
RELATIVE_ROUNDING = 0.01
#: The options whose columns are printed in the estimates' units, or as their errors are.
ROUNDED = ("estimate", "se", "margin", "ci_lower", "ci_upper", "sd")
CONTRADICTED = (
    "The rule in 'selected_by' would not have kept such a row. Correct the rule, or leave out with "
    "'where' the rows that it did not choose."
)


def read_cutoffs(
    columns: InputColumns,
    rule: Mapping[str, float],
    estimate: Floats,
    error: Floats,
    degrees: Floats,
) -> Floats:
    """Each row's cutoff. A row that misses it by more than its rounding is bad."""
    side, scale = rule["selected_side"], SCALES[columns.scale]
    size = side * estimate if side else np.abs(estimate)
    printed = [columns.numbers(o) for o in ROUNDED if isinstance(columns.given.get(o), str)]
    half_unit = rounding_unit(finite_or_zero(np.array(printed))) / 2
    with np.errstate(all="ignore"):
        slack = np.fmax(scale.working(scale.reported(estimate) + half_unit) - estimate, half_unit)
        if "selected_estimate" in rule:
            cutoff = (side or 1) * scale.working(rule["selected_estimate"]) + 0 * estimate
            room = size + slack - cutoff
        else:
            z = np.array(rule.get("selected_z", np.nan) * (side or 1))
            if "selected_p" in rule:
                z = critical_value(np.array(rule["selected_p"]), degrees)
            cutoff = z * error
            if columns.given.keys() & {"statistic", "p_value"}:  # The z value itself was given.
                room = size - cutoff
            else:
                # The error may have been rounded up, by at most half of itself.
                of_sd = "sd" in columns.given
                shrunk = error - (error * half_unit / columns.numbers("sd") if of_sd else slack)
                is_printed = any(isinstance(columns.given.get(o), str) for o in ROUNDED[1:])
                least = np.maximum(shrunk, error / 2) if is_printed else error
                room = (size + slack) * error / least - cutoff
        option = next(name for name in ROUNDED if name in columns.given)
        is_contradicted = (room < -RELATIVE_ROUNDING * np.abs(cutoff)) & np.isfinite(error)
        columns.forbid(is_contradicted, option, "impossible value", CONTRADICTED)
        # A row that rounding put under its cutoff is taken to pass it by half of what it might.
        return np.nan_to_num(np.fmin(cutoff, size - np.nan_to_num(room).clip(0) / 2), posinf=0)


def log_kept(
    side: float, cutoff: Floats, mean: Floats, variance: Floats, noise: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """log P(kept), and its derivatives in the mean and the log variance, under normal priors.

    `noise` has values of σ² down its first axis, with these weights.
    """
    precision = 1 / np.sqrt(variance + noise)
    chance, by_mean, by_variance = np.zeros((3, 1))
    for sign in (side,) if side else (1, -1):
        distance = (cutoff - sign * mean) * precision
        density = weights * np.exp(-(distance**2) / 2) * precision / np.sqrt(2 * np.pi)
        chance = chance + (weights * ndtr(-distance)).sum(axis=0)
        by_mean = by_mean + sign * density.sum(axis=0)
        by_variance = by_variance + (density * distance * precision).sum(axis=0) / 2
    chance = np.maximum(chance, 1e-300)
    return np.log(chance), by_mean / chance, variance * by_variance / chance
