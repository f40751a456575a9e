"""Whether rows were kept for being significant.

Whatever the effects, noise blurs the z values by a standard normal. So their density has no sharp
edge, and an edge just where significance begins was cut there (the caliper test of Gerber and
Malhotra, 2008).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr, ndtr

from ebdask.base.arrays import Floats
from ebdask.model.noise.protocol import StatedErrors
from ebdask.model.rows import Observed

#: |z| at p = 0.1, 0.05, 0.01, 0.001 and 5e-8. The least |z| is tried too, if it is in this range.
USUAL_CUTOFFS, CUTOFF_RANGE = (1.645, 1.96, 2.576, 3.291, 5.451), (1.2, 8.0)
#: Narrow windows suit many rows, and wide ones few.
WIDTHS = (0.25, 0.5, 1.0)
#: For each of the 19 tests. The bound that they use is seldom reached, so false alarms are rarer.
P_VALUE = 1e-4
#: On many rows any ripple is significant, so half of the rows must be missing too.
MOST_KEPT = 0.5
#: A window climbs if its nearer half holds at most this share of what its farther half does.
CLIMBING = 0.6
#: A least |z| within this share of a usual cutoff is taken for that one.
NEAR_USUAL = 0.02
#: In z: how far beyond a stated rule another edge must lie.
BEYOND_THE_RULE = 0.1
#: A hole needs this share of each sign, and an edge that noise would put this share of rows beyond.
LEAST_OF_A_SIGN, LEAST_BEYOND = 0.1, 0.1


@dataclass(frozen=True)
class Filter:
    #: A clause.
    evidence: str
    #: A value for `selected_by` that every row meets. None if some rows are not significant.
    rule: str | None


def find_filter(rows: Observed, stated: StatedErrors) -> Filter | None:
    """In rows that are known to be selected, only a cutoff beyond most rows' own counts."""
    statistics = stated.test_statistics(rows)
    # How far one σ moves a z value: by 1, or by less for a large t with few degrees of freedom.
    moved = replace(rows, estimate=np.abs(rows.estimate) + np.sqrt(rows.noise_variance))
    is_finite = np.isfinite(statistics)
    statistics = statistics[is_finite]
    blurs = np.clip(stated.test_statistics(moved)[is_finite] - np.abs(statistics), 0.01, 1)
    # Rounded and counted estimates leave gaps that mean nothing. So ties count once, and a window
    # must span three steps of the estimates' grid.
    step = np.diff(np.unique(rows.estimate)).min(initial=np.inf)
    narrowest = 3 * step / np.sqrt(np.median(rows.noise_variance))
    sizes, first = np.unique(np.abs(statistics).round(9), return_index=True)
    if len(sizes) == 0:
        return None
    least = [float(sizes[0])] if CUTOFF_RANGE[0] < sizes[0] < CUTOFF_RANGE[1] else []
    spread = float(np.ptp(np.quantile(sizes, [0.25, 0.75])))
    known = 0.0
    if rows.noise.is_selected:
        at_cutoff = stated.test_statistics(replace(rows, estimate=rows.ancillary[-1]))
        known = float(np.nanquantile(at_cutoff, 0.9)) + BEYOND_THE_RULE
        least = [cutoff for cutoff in least if cutoff > known]
    tests = [
        _caliper(sizes, blurs[first], cutoff, min(width, 2 * spread))
        for cutoff in (*USUAL_CUTOFFS, *least)
        for width in WIDTHS
        if width >= narrowest and cutoff > known
    ]
    p_value, evidence = min([*tests, _hole(statistics, np.median(blurs)) if least else (1.0, "")])
    return Filter(evidence, _rule(rows, statistics)) if p_value < P_VALUE else None


def _rule(rows: Observed, statistics: Floats) -> str | None:
    """The usual cutoff that is nearest to the least |z|, since rounding may put rows under it."""
    if (least := float(np.abs(statistics).min())) < CUTOFF_RANGE[0]:
        return None
    nearest = min(USUAL_CUTOFFS, key=lambda cutoff: abs(least / cutoff - 1))
    cutoff = nearest if abs(least / nearest - 1) < NEAR_USUAL else np.floor(100 * least) / 100
    variance, degrees, _ = rows.noise.sampling(rows, rows.estimate)
    if degrees is None:
        return rule_on("z", statistics, cutoff)
    # These z values stand for t values, and the rule was on either p or t.
    with np.errstate(all="ignore"):
        least_t = float(np.nanmin(np.abs(rows.estimate) / np.sqrt(variance)))
    if np.ptp(np.sign(statistics)) and cutoff == nearest:
        return f"p < {2 * ndtr(-cutoff):.2g}"
    return rule_on("z", statistics, np.floor(100 * least_t) / 100)


def rule_on(quantity: str, values: Floats, cutoff: float) -> str:
    """As `selected_by` takes it: one-sided if all these values have one sign."""
    if values.min() >= 0:
        return f"{quantity} > {cutoff:.3g}"
    return f"{quantity} < {-cutoff:.3g}" if values.max() <= 0 else f"abs({quantity}) > {cutoff:.3g}"


def _caliper(sizes: Floats, blurs: Floats, cutoff: float, width: float) -> tuple[float, str]:
    """The p-value of so few rows just below the cutoff, next to those just above."""
    edges = np.searchsorted(sizes, cutoff + width * np.array([-1, 0, 0.5, 1]), "right")
    below, near, far = np.diff(edges).tolist()
    below, above = below - int(sizes[0] == cutoff), near + far
    # A density that still climbs is the foot of a hump. Overstated errors make such humps steep.
    if near <= CLIMBING * far:
        return 1.0, ""
    # In units of the blur, the log of a density f has a slope of at most √(−2·log(√(2π)·f)).
    blur = np.median(blurs[edges[1] : edges[3]])
    density = blur * above / (2 * width * len(sizes))
    ratio = np.exp(-width / blur * np.sqrt(max(-2 * np.log(np.sqrt(2 * np.pi) * density), 0)))
    if below > MOST_KEPT * ratio * above:
        return 1.0, ""
    return (
        float(bdtr(below, below + above, ratio / (1 + ratio))),
        f"{above:,} have a |z| up to {width:.2g} above {cutoff:.2f}, and {below:,} as far below",
    )


def _hole(statistics: Floats, blur: float) -> tuple[float, str]:
    """With both signs present, a gap about 0 is no work of rounding, however coarse.

    Of the rows under the median, noise puts a share of at least 2Φ(−δ) more than δ under it.
    """
    if not LEAST_OF_A_SIGN < np.mean(statistics > 0) < 1 - LEAST_OF_A_SIGN:
        return 1.0, ""
    least, median = np.quantile(np.abs(statistics), [0, 0.5])
    if (beyond := 2 * ndtr((least - median) / blur)) < LEAST_BEYOND:
        return 1.0, ""
    return (
        float((1 - beyond) ** (len(statistics) // 2 - 1)),
        f"every |z| is at least {least:.2f}, and half are within {median - least:.2g} of that",
    )
