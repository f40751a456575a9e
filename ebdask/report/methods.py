"""The four estimators whose error a run states."""

from dataclasses import dataclass

from ebdask.base.summary import RunSummary
from ebdask.report.numbers import with_margin

LABELS = {
    "raw": "Raw estimates",
    "grand_mean": "Shrunk, no covariates",
    "regression": "Prior mean alone",
    "shrunk": "Shrunk (this run)",
}
#: An error this many times the raw one would squash the other bars.
OFF_SCALE = 4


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
