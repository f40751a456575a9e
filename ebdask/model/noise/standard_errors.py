"""The ways to state a standard error, each converted to one. All are on the working scale."""

import numpy as np
from scipy.special import ndtri, stdtrit

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.inputs import InputColumns, Oddity, read_counts
from ebdask.model.noise.scales import SCALES

# Fourth powers must stay within float64: beyond these, a value counts as infinite or as zero.
HUGE, TINY = 1e60, 1e-60
#: Below this, one minus a probability rounds to 1. It is z = 8.2.
LEAST_P_VALUE = 2.2e-16
#: Limits are lopsided if the estimate is this share of their width off their midpoint, and even on
#: another scale if it is four times nearer there. So many such rows raise a warning.
LOPSIDED, EVENER, MANY_LOPSIDED = 0.01, 4, 0.3

OUTSIDE_THE_SCALE = {
    "log": "With scale 'log', give positive ratios. If these are logarithms, leave 'scale' out.",
    "logit": "With scale 'logit', give shares between 0 and 1. If these are log-odds, leave "
    "'scale' out.",
    "fisher": "With scale 'fisher', give correlations between -1 and 1. If these are Fisher's z, "
    "leave 'scale' out.",
}
BETTER_FORM = "Give 'se' if you have it, or more digits."
ZERO_P_VALUE = Oddity(
    "zero",
    f"Each is read as {LEAST_P_VALUE}, so those rows' intervals are too narrow if it was "
    "rounded, and too wide if it underflowed. Give 'statistic' or 'se' instead.",
    "unclear_noise",
)
NO_EFFECT = Oddity(
    "uninformative value",
    "A test at or near no effect at all does not show the standard error, so those rows get the "
    f"prior alone. {BETTER_FORM}",
    "unclear_noise",
    warning_share=0.05,
)
SWAPPED_LIMITS = Oddity("swapped limit", "Each row's limits are read in order of size.")
OPEN_LIMITS = Oddity("one-sided interval", "Its other limit alone gives the standard error.")
EQUAL_LIMITS = Oddity(
    "zero-width interval",
    f"Those rows are taken as exact. {BETTER_FORM}",
    "unclear_noise",
    warning_share=0.05,
)
STRAY_ESTIMATE = Oddity(
    "stray value",
    "An estimate outside its limits has its margin widened to reach both. Check that all three "
    "columns are in the same units, and have enough digits.",
    "unclear_noise",
    warning_share=0.05,
)


def read_estimates(columns: InputColumns) -> Floats:
    estimate = _on_working_scale(columns, "estimate", may_be_at_an_end=False)
    infinite = (np.abs(estimate) > HUGE) & ~columns.bad
    columns.forbid(infinite, "estimate", "infinite value", "Estimates must be finite.")
    return estimate


def read_with_errors(columns: InputColumns, degrees: Floats) -> tuple[Floats, Floats]:
    """The estimates, and the `se` or `sd` that is stated. A test or limit has these `degrees`."""
    with np.errstate(all="ignore"):
        if "ci_lower" in columns.given:
            estimate, margin = _from_limits(columns)
            error = margin / _margin_in_errors(columns, degrees)
        else:
            estimate = read_estimates(columns)
            error = _error_beside(estimate, columns, degrees)
    return estimate, np.where(error > HUGE, np.inf, np.where(error < TINY, 0, error))


def _error_beside(estimate: Floats, columns: InputColumns, degrees: Floats) -> Floats:
    given = columns.given
    if "statistic" in given:
        return _from_test(estimate, columns.numbers("statistic"), columns, "statistic")
    if "p_value" in given:
        return _from_test(estimate, critical_value(_p_values(columns), degrees), columns, "p_value")
    if "margin" in given:
        return columns.non_negative("margin", "Margins") / _margin_in_errors(columns, degrees)
    if "sd" in given:
        return columns.non_negative("sd", "Standard deviations")
    if "se" in given:
        return columns.non_negative("se", "Standard errors")
    if not given.keys() & {"variance", "sample_variance"}:  # Fisher's z has variance 1/(n − 3).
        return np.maximum(read_counts(columns, "count", "Counts") - 3, 0) ** -0.5
    option = "variance" if "variance" in given else "sample_variance"
    return np.sqrt(columns.non_negative(option, "Variances"))


def _on_working_scale(columns: InputColumns, option: str, may_be_at_an_end: bool) -> Floats:
    values = columns.numbers(option)
    if columns.scale == "identity":
        return values
    working = SCALES[columns.scale].working(values)
    is_lost = np.isnan(working) if may_be_at_an_end else ~np.isfinite(working)
    rule = OUTSIDE_THE_SCALE[columns.scale]
    columns.forbid(is_lost & ~np.isnan(values), option, "impossible value", rule)
    return working


def _margin_in_errors(columns: InputColumns, degrees: Floats) -> Floats:
    miss = 1 - float(columns.given["margin_level"])
    distinct, place = np.unique(degrees, return_inverse=True)
    return np.asarray(critical_value(np.array(miss), distinct)[place])


def critical_value(p_value: Floats, degrees: Floats) -> Floats:
    """The |t| with this two-sided p-value, or the |z| where the degrees of freedom are infinite."""
    tail = np.maximum(p_value / 2, 5e-324)
    if np.isinf(degrees).all():
        return np.abs(ndtri(tail)) + np.zeros(degrees.shape)
    quantile = np.where(np.isinf(degrees), ndtri(tail), stdtrit(degrees, tail))
    return np.where(p_value == 1, 0, np.abs(quantile))


def _p_values(columns: InputColumns) -> Floats:
    p_value = columns.numbers("p_value")
    rule = "A p-value lies between 0 and 1. Convert −log₁₀ p or percentages first."
    columns.forbid((p_value < 0) | (p_value > 1), "p_value", "impossible value", rule)
    columns.remark(p_value == 0, "p_value", ZERO_P_VALUE)
    return np.where(p_value == 0, LEAST_P_VALUE, p_value)


def _from_test(estimate: Floats, statistic: Floats, columns: InputColumns, option: str) -> Floats:
    """|estimate/statistic|. If either is 0, that says nothing about the noise."""
    is_silent = ((estimate == 0) | (statistic == 0)) & ~np.isnan(estimate + statistic)
    columns.remark(is_silent, option, NO_EFFECT)
    return np.where(is_silent, np.nan, np.abs(estimate / statistic))


def _from_limits(columns: InputColumns) -> tuple[Floats, Floats]:
    """The estimates and their margins."""
    first, second = (_on_working_scale(columns, name, True) for name in ("ci_lower", "ci_upper"))
    columns.remark(first > second, "ci_lower", SWAPPED_LIMITS)
    estimate, margin = (first + second) / 2, np.abs(second - first) / 2
    if "estimate" not in columns.given:
        estimate = np.where(np.abs(estimate) > HUGE, np.nan, estimate)
    else:
        estimate = read_estimates(columns)
        to_first, to_second = np.abs(estimate - first), np.abs(estimate - second)
        is_stray = ((estimate - first) * (estimate - second) > 0) & np.isfinite(margin)
        is_open = (np.isfinite(first) != np.isfinite(second)) & ~np.isnan(estimate)
        nearer = np.fmin(to_first, to_second)
        margin = np.where(is_stray, np.maximum(to_first, to_second), margin)
        margin = np.where(is_open, np.where(nearer > 0, nearer, np.nan), margin)
        columns.remark(is_stray, "estimate", STRAY_ESTIMATE)
        columns.remark(is_open, "ci_lower", OPEN_LIMITS)
        _suggest_scales(columns, np.array([first, estimate, second]))
    columns.remark(margin == 0, "ci_lower", EQUAL_LIMITS)
    return estimate, margin


def _suggest_scales(columns: InputColumns, working: Floats) -> None:
    """Remark on limits that are lopsided here, and even on another scale."""
    stated, off_centre = SCALES[columns.scale].reported(working), _off_centre(working)
    is_lopsided = off_centre > LOPSIDED
    if not is_lopsided.any():
        return
    # Rounding moves the midpoint and the estimate by half a unit each.
    midpoint = SCALES[columns.scale].reported((working[0] + working[2]) / 2)
    is_lopsided &= np.abs(midpoint - stated[1]) > rounding_unit(stated)
    for name, scale in SCALES.items():
        if name != columns.scale:
            is_even: Mask = EVENER * _off_centre(scale.working(stated)) < off_centre
            advice = (
                f"The limits are even about the estimate on the {name} scale, and not on the "
                f"{columns.scale} scale. Set scale to {name!r}."
            )
            oddity = Oddity("lopsided interval", advice, "wrong_scale", MANY_LOPSIDED, False)
            columns.remark(is_even & is_lopsided, "estimate", oddity)


def unit_that_hides_errors(errors: Floats) -> float:
    """The last printed digit's unit, if errors of 0 are just the lowest step of its grid; else 0.

    They are if the next two steps occur too, and the first is at least a tenth as common as 0.
    """
    if not np.any(errors == 0) or not (unit := float(errors[errors > 0].min(initial=1))) < 1:
        return 0.0
    unit = 10.0 ** round(float(np.log10(unit)))
    steps = errors[errors < 1e6 * unit] / unit
    zeros, ones, twos = (np.count_nonzero(steps.round() == step) for step in range(3))
    is_grid = np.allclose(steps, steps.round(), rtol=0, atol=1e-3)
    return float(unit) if is_grid and unit < 1 and twos and 10 * ones >= zeros else 0.0


def rounding_unit(points: Floats) -> Floats:
    """For each row, the largest of 1 to 0.000001 that all its values are multiples of; else 0."""
    found = np.zeros(points.shape[1])
    for decimals in range(6, -1, -1):
        found[np.isclose(points, points.round(decimals), 1e-12, 0).all(axis=0)] = 10.0**-decimals
    return found


def _off_centre(points: Floats) -> Floats:
    first, estimate, second = points
    return np.asarray(np.abs(((first + second) / 2 - estimate) / (second - first)))
