"""Several metrics side by side: a row of figures for each, and their correlations."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from ebdask.base.summary import RunSummary, voids_the_risk
from ebdask.checks.verdict import clear_gain
from ebdask.report.numbers import MISSING, rounded, with_margin

#: More metrics do not fit across a page, and their most correlated pairs are listed instead.
MOST_IN_MATRIX, MOST_PAIRS = 10, 20


@dataclass(frozen=True)
class MetricRow:
    """As text."""

    name: str
    rows: str
    prior: str
    raw: str
    shrunk: str
    gain: str
    codes: list[str]

    @staticmethod
    def of(summary: RunSummary, name: str) -> "MetricRow":
        own = summary["metrics"][name]
        raw, risk, gain = (
            own["risk"]["raw"]["value"],
            own["risk"]["shrunk"],
            clear_gain(own["risk"]),
        )
        shrunk = stated = MISSING
        if risk["value"] is not None and not voids_the_risk(own["warnings"]):
            shrunk = with_margin(risk["value"], 2 * (risk["se"] or 0))
            stated = f"{'≥ ' * gain.is_least}{gain.share:.0%}" if gain else "unclear"
        return MetricRow(
            name,
            f"{own['rows']:,}",
            own["prior"]["name"].replace("_", "-") + ", joint" * own["joint"],
            rounded(raw),
            shrunk,
            stated,
            list(dict.fromkeys(warning["code"] for warning in own["warnings"])),
        )


def by_concern(summary: RunSummary) -> list[str]:
    """Metrics whose risk is void come first, and then the largest."""
    metrics = summary["metrics"]
    return sorted(
        metrics, key=lambda n: (not voids_the_risk(metrics[n]["warnings"]), -metrics[n]["rows"])
    )


def correlation_tables(summary: RunSummary) -> dict[str, Any] | None:
    if "effect_correlation" not in summary:
        return None
    effects, noise = summary["effect_correlation"], summary["noise_correlation"]
    if len(effects) <= MOST_IN_MATRIX:
        return {"matrices": {"Effects": effects, "Noise": noise}}

    def pairs() -> Iterator[tuple[str, str, float, float]]:
        for first, second in combinations(effects, 2):
            yield first, second, effects[first][second], noise[first][second]

    return {"pairs": sorted(pairs(), key=lambda pair: -abs(pair[2]))[:MOST_PAIRS]}
