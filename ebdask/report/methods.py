"""The figures that the text and the page both show, and how their numbers are written."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ebdask.base.summary import RunSummary

MISSING = "–"
LABELS = {
    "raw": "Raw estimates",
    "grand_mean": "Shrunk, no covariates",
    "regression": "Prior mean alone",
    "shrunk": "Shrunk (this run)",
}
#: An error this many times the raw one would squash the other bars.
OFF_SCALE = 4


def rounded(value: float | None, digits: int = 3) -> str:
    """To significant digits, with an exponent only for very large or small values."""
    if value is None:
        return MISSING
    value = float(f"{value:.{digits}g}") + 0.0
    return _typeset(f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.{max(digits, 3)}g}")


def with_margin(value: float, margin: float) -> str:
    """Both to the same decimal place, where that is short and shows the margin."""
    if margin == 0:
        return rounded(value)
    decimals = 2 - _exponent(max(abs(value), margin))
    if 0 <= decimals <= 6 and round(margin, decimals):
        return _typeset(f"{value:z.{decimals}f} ± {margin:.{decimals}f}")
    return f"{rounded(value)} ± {rounded(margin, 2)}"


def resolving(differences: Iterable[float]) -> Callable[[float], str]:
    """One format for a table, fine enough to show the least of these differences."""
    least = min((abs(difference) for difference in differences if difference), default=1.0)
    last_place = _exponent(least) - 2

    def formatted(value: float) -> str:
        if -8 <= last_place <= 6 and abs(value) < 1e13:
            return _typeset(f"{value:z,.{max(-last_place, 0)}f}")
        digits = min(max(_exponent(value or least) - last_place, 2), 15)
        return _typeset(f"{value:.{digits}e}")

    return formatted


def relative_change(previous: float | None, current: float | None) -> str:
    if previous is None or current is None or previous <= 0:
        return MISSING
    return _typeset(f"{current / previous - 1:+z,.1%}")


def correlation(value: float) -> str:
    return _typeset(f"{value:z.2f}")


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _typeset(text: str) -> str:
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


@dataclass(frozen=True)
class Method:
    name: str
    error: float
    #: Two standard errors.
    margin: float

    @property
    def label(self) -> str:
        return LABELS[self.name]

    @property
    def stated(self) -> str:
        return with_margin(self.error, self.margin)


def methods(summary: RunSummary) -> list[Method]:
    """The methods with an estimated error: none, if no row has data."""
    risks = ((name, summary["risk"][name]) for name in LABELS)
    return [
        Method(name, risk["value"], 2 * (risk["se"] or 0))
        for name, risk in risks
        if risk["value"] is not None
    ]


def error_range(shown: list[Method]) -> tuple[float, float]:
    """The span of an axis for these errors. It includes 0 and leaves out huge ones."""
    most = OFF_SCALE * next(method.error for method in shown if method.name == "raw")
    fitting = [method for method in shown if method.error <= most or most <= 0]
    low = min([0, *(method.error - method.margin for method in fitting)])
    high = max(method.error + method.margin for method in fitting)
    if len(fitting) < len(shown):
        high *= 1.25
    return low, 1.04 * high or 1.0
