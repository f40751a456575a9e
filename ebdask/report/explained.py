"""Effects in the user's own units, and the sentences that describe their distribution."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ebdask.base.summary import RunSummary
from ebdask.report.methods import MISSING, resolving, rounded

NO_CAUSE = "These are associations in this table, and do not show that a covariate is a cause."


@dataclass(frozen=True)
class Units:
    """How a run's effects are written: as percentages if they are relative lifts."""

    is_relative: bool
    scale: str

    @staticmethod
    def of(summary: RunSummary) -> "Units":
        options = summary["options"]
        return Units(options.get("lift") == "relative", options.get("scale", "identity"))

    def __call__(self, value: float | None, digits: int = 3) -> str:
        if value is None or not math.isfinite(value):
            return MISSING
        if not self.is_relative:
            return rounded(value, digits)
        return ("+" if value > 0 else "") + rounded(100 * value, digits) + "%"

    def to_resolve(self, value: float, width: float) -> str:
        """With the digits that show a difference of about a tenth of `width`."""
        if not (math.isfinite(value) and 0 < width < math.inf):
            return self(value)
        factor = 100 if self.is_relative else 1
        text = resolving([10 * factor * width])(factor * value)
        return f"{'+' if value > 0 else ''}{text}%" if self.is_relative else text

    @property
    def working(self) -> str:
        """Names the scale of a difference or a spread, unless that is the estimates' own."""
        return "" if self.scale == "identity" else f" on the {self.scale} scale"


def describe_pooled(pooled: Sequence[float], summary: RunSummary) -> str:
    """From the mean and its limits."""
    mean, lower, upper = (
        Units.of(summary).to_resolve(x, (pooled[2] - pooled[1]) / 2) for x in pooled
    )
    level = 100 * summary["options"]["level"]
    return f"The pooled effect is {mean} ({level:g}% interval: {lower} to {upper})."


def describe_i_squared(share: float) -> str:
    return (
        f"I² is {share:.0%}: that share of the estimates' variance is real, and the rest is noise."
    )


def describe_distribution(found: Any, summary: RunSummary) -> str:
    """`found` is a `Distribution`."""
    units, ends = Units.of(summary), found.quantile([0.05, 0.95]).tolist()
    low, high = (units.to_resolve(end, (ends[1] - ends[0]) / 2) for end in ends)
    rest = 1 - found.share_above - found.share_below
    at_it = f". The other {rest:.0%} are too near it to tell"
    return (
        f"{describe_pooled([found.mean, found.mean_lower, found.mean_upper], summary)}\n"
        f"True effects have a standard deviation of {units(found.sd).lstrip('+')}{units.working}, "
        f"and nine in ten lie between {low} and {high}.\n"
        f"{found.share_above:.0%} are above {units(summary['options']['threshold'])}, and "
        f"{found.share_below:.0%} below{at_it * (rest >= 0.01)}.\n"
        f"{describe_i_squared(found.i_squared)}"
    )
