"""Effects in the user's own units, and the sentences that describe their distribution."""

import math
from dataclasses import dataclass
from typing import Any

from ebdask.base.summary import RunSummary
from ebdask.report.methods import MISSING, rounded

NO_CAUSE = "These are associations in this table. None of them shows that a covariate is a cause."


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
        return "+" * (value > 0) + rounded(100 * value, digits) + "%"

    def to_resolve(self, value: float | None, width: float) -> str:
        """With the digits that show a difference of about a tenth of `width`."""
        if not value or not 0 < width < math.inf:
            return self(value)
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(width)) + 2
        return self(0.0) if digits < 1 else self(value, min(digits, 15))

    @property
    def working(self) -> str:
        """Names the scale of a difference or a spread, unless that is the estimates' own."""
        return "" if self.scale == "identity" else f" on the {self.scale} scale"


def describe_distribution(found: Any, summary: RunSummary) -> str:
    """`found` is a `Distribution`."""
    units, options = Units.of(summary), summary["options"]
    pooled = found.mean, found.mean_lower, found.mean_upper
    mean, lower, upper = (
        units.to_resolve(x, (found.mean_upper - found.mean_lower) / 2) for x in pooled
    )
    low, high = found.quantile([0.05, 0.95]).tolist()
    low, high = (units.to_resolve(x, (high - low) / 2) for x in (low, high))
    return (
        f"The pooled effect is {mean} ({100 * options['level']:g}% interval: {lower} to {upper}).\n"
        f"True effects have a standard deviation of {units(found.sd).lstrip('+')}{units.working}, "
        f"and nine in ten lie between {low} and {high}.\n"
        f"{found.share_above:.0%} are above {units(options['threshold'])}, and "
        f"{found.share_below:.0%} below. I² is {found.i_squared:.0%}: that share of the "
        "estimates' variance is real, and the rest is noise."
    )
