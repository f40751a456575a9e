"""Whether the estimates have an edge, a hole or a spike that their noise would have blurred.

Whatever the effects, a density f that was blurred by a standard normal has (log f)″ ≥ −1. So the
counts a, b and c in three adjoining windows of width h have b² ≤ ac·exp(h²), but for chance.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import bdtrc, xlogy

from ebdask.base.arrays import Floats
from ebdask.checks.model_check.rows import standardised
from ebdask.checks.model_check.significance import rule_on
from ebdask.model.rows import Observed

#: In units of σ. Narrow windows suit many rows, and wide ones few.
WIDTHS = (0.1, 0.25, 0.5, 1.0)
#: The bound is eased for a variance that is overstated by half, and for ripples of a fifth.
VARIANCE_SLACK, RIPPLE = 1.5, 1.2
#: p = 8e-8, since some ten thousand windows are tried.
LEAST_Z = 5.25
#: It matters if this share of all rows would have to move.
LEAST_DISPLACED = 0.01
#: Rows are tried from these quantiles of σ up, since the most precise limit the bound.
NOISE_QUANTILES = (0, 0.25, 0.5, 0.8)
MOST_WINDOWS = 2_000
#: A test that stops on reaching one of these z values passes it by less than the overshoot.
BOUNDARIES, OVERSHOOT = (1.645, 1.96, 2.2, 2.41, 2.576, 2.8, 3.291), 0.75
#: Such tests are among these shares of the noisiest. They must be there clearly more often than
#: the others reach it, and pile up more than real effects would.
NOISIEST_SHARES, STOPPING_P_VALUE, PILE_Z = (0.02, 0.05, 0.1, 0.2, 0.4), 2e-5, 2.0


@dataclass(frozen=True)
class Edge:
    #: What has it: "estimate", "|estimate|", "z", "|z|" or "residual".
    axis: str
    #: The middle window, in that axis's units, and the three counts.
    window: tuple[float, float]
    counts: tuple[int, int, int]
    #: For an edge in |estimate| or |z|: a value for `selected_by` that every row meets.
    rule: str | None = None

    @property
    def is_a_floor(self) -> bool:
        """Whether next to no rows are smaller in size, as after a filter."""
        below, _, above = self.counts
        return self.axis.startswith("|") and 10 * below < above


def find_edge(rows: Observed, is_symmetric: bool) -> Edge | None:
    # A difference of counts keeps the steps of both, which only wide windows span.
    widths = WIDTHS if rows.noise.stated or rows.noise.family != "lift" else WIDTHS[-1:]
    best, found = LEAST_Z, None
    for axis, values, unit in _axes(rows, is_symmetric) if len(rows) else ():
        values = np.sort(values)
        for width in widths:
            # Windows start at quantiles, so that they follow the rows and can meet any edge.
            starts = values[:: len(values) // MOST_WINDOWS + 1]
            starts = starts[starts >= width] if axis.startswith("|") else starts
            edges = np.searchsorted(values, starts + width * np.arange(-1, 3)[:, None])
            counts = np.diff(edges, axis=0)
            # Even beside two empty windows, z² is at most 2·log 3 for each row of the middle one.
            if 2 * np.log(3) * counts[1].max(initial=0) <= best**2:
                continue
            z, displaced = _excess(counts, RIPPLE**2 * np.exp(VARIANCE_SLACK * width**2))
            z = z * (displaced >= LEAST_DISPLACED * len(rows))
            if z.max(initial=0) > best:
                best, start = z.max(), starts[z.argmax()]
                window = float(unit * start), float(unit * (start + width))
                found = Edge(axis, window, tuple(counts[:, z.argmax()].tolist()))
    if found is None or not found.is_a_floor:
        return found
    quantity = found.axis.strip("|")
    signed = rows.estimate if quantity == "estimate" else standardised(rows, np.zeros(1))
    if (least := float(np.abs(signed).min())) < 2 * found.window[0] - found.window[1] or not least:
        return found  # Some rows lie well under the edge.
    digit = 10 ** (np.floor(np.log10(least)) - 2)
    return replace(found, rule=rule_on(quantity, signed, digit * np.floor(least / digit + 1e-9)))


def find_early_stopping(rows: Observed) -> str | None:
    """A clause that gives the evidence, if the noisiest rows pile up just past significance."""
    if np.isfinite(rows.noise.space.support).any():
        return None
    z = standardised(rows, np.zeros(1))[np.argsort(-rows.noise_variance, kind="stable")]
    for share, boundary in product(NOISIEST_SHARES, BOUNDARIES):
        band = round(share * len(z))
        for name, values in (("z", z), ("−z", -z), ("|z|", np.abs(z))) if band else ():
            edges = boundary + OVERSHOOT * np.arange(-1, 3)
            counts = np.histogram(values[:band], edges)[0]
            others = np.count_nonzero(values[band:] > boundary)
            if not bdtrc(counts[1] - 1, counts[1] + others, band / len(z)) < STOPPING_P_VALUE:
                continue
            if _excess(counts[:, None], np.exp(OVERSHOOT**2))[0] >= PILE_Z:
                return (
                    f"{counts[1] / band:.0%} of the noisiest {band:,} have a {name} just above "
                    f"{boundary:g}, which only {others / (len(z) - band):.0%} of the others reach"
                )
    return None


def _axes(rows: Observed, is_symmetric: bool) -> Iterator[tuple[str, Floats, float]]:
    """Values whose noise has an sd of at least 1, and the unit that they are in."""
    noise, sd = rows.noise, np.sqrt(rows.noise_variance)
    scores = {"residual": standardised(rows, rows.prior_mean)}
    if is_unbounded := not np.isfinite(noise.space.support).any():
        scores = {"z": standardised(rows, np.zeros(1)), "estimate": rows.estimate} | scores
    for least in np.unique(np.quantile(sd, NOISE_QUANTILES, method="lower")):
        for axis, values in scores.items():
            unit = float(least) if axis == "estimate" else 1.0
            values = values[sd >= least] / unit
            if is_unbounded and axis != "residual":
                yield f"|{axis}|", np.abs(values), unit
            if not is_symmetric:
                yield axis, values, unit


def _excess(counts: Floats, bound: float) -> tuple[Floats, Floats]:
    """The likelihood ratio test's z, and the rows that must move for b² ≤ bound·ac to hold.

    The likeliest such counts are a + t, b − 2t and c + t, where t solves a quadratic.
    """
    a, b, c = counts.astype(float)
    excess, slope = np.maximum(b**2 - bound * a * c, 0), 4 * b + bound * (a + c)
    t = 2 * excess / (slope + np.sqrt((slope**2 - 4 * (4 - bound) * excess).clip(0)) + 1e-300)
    fitted = np.array([a + t, b - 2 * t, c + t]) + 1e-300
    return np.sqrt(2 * xlogy(counts, counts / fitted).sum(axis=0).clip(0)), 2 * t
