"""A run as one self-contained page, and as a card for a notebook."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ebdask.base.summary import RunSummary, has_several_metrics, of_metric, voids_the_risk
from ebdask.checks.exhibits import Exhibits
from ebdask.checks.findings import MetricFindings
from ebdask.checks.verdict import OVERSTATED, stated_gain
from ebdask.options.noise import subject_of
from ebdask.report.explained import NO_CAUSE
from ebdask.report.methods import (
    MISSING,
    correlation,
    error_range,
    methods,
    relative_change,
    resolving,
    rounded,
    with_margin,
)

#: With every list and text cut short, the page stays small however wide the table is.
MOST_ITEMS, MOST_CHARACTERS = 40, 1000
MOST_COVARIATES = 15
#: Metrics in the table, and those whose figures are drawn.
MOST_TABLE_ROWS, MOST_DRAWN = 500, 5
#: More metrics do not fit across a page, and their most correlated pairs are listed instead.
MOST_IN_MATRIX, MOST_PAIRS = 10, 20


def render_page(
    summary: RunSummary,
    exhibits: Exhibits,
    findings: Callable[[], Mapping[str, MetricFindings]] | None = None,
) -> str:
    """`findings` waits for them. Without it, they are those of a written run's exhibits."""
    from ebdask.report.findings import Findings, headline_of_metrics

    page: dict[str, Any] = {"subject": subject_of(summary["options"]), "no_cause": NO_CAUSE}
    page["options"] = _given(summary["options"])
    findings = findings or (lambda: exhibits.get("findings", {}))
    if not has_several_metrics(summary):
        page |= _drawn(summary, exhibits)
        own = next((Findings(summary, each, exhibits) for each in findings().values()), None)
        headline = own.headline if own else summary["verdict"]
        return _render("page.html", summary, own=own, headline=headline, **page)

    ordered, drawn = by_concern(summary), exhibits["metrics"]
    page["rows"] = [MetricRow.of(summary, name) for name in ordered[:MOST_TABLE_ROWS]]
    page["shown"] = [
        _context(own) | {"name": name} | _drawn(own, drawn[name], salt=str(place))
        for place, name in enumerate([name for name in ordered if name in drawn][:MOST_DRAWN])
        for own in [of_metric(summary, name)]
    ]
    page["found"] = found = {
        name: Findings(of_metric(summary, name), each, drawn[name], is_brief=True)
        for name, each in sorted(findings().items())
    }
    # Trusted metrics come first, and then those with the most to show.
    names = sorted(found, key=lambda name: (found[name].is_void, -sum(found[name].counts)))
    page["counted"] = sorted(names[:MOST_ITEMS])
    page["leading"] = leading = {name: found[name] for name in sorted(names[:MOST_DRAWN])}
    page["first_with_curves"] = next((name for name, own in leading.items() if own.curves), None)
    page["headline"] = (
        headline_of_metrics(summary, list(found.values())) if found else summary["verdict"]
    )
    page["patterns"] = exhibits.get("patterns", [])
    return _render("metrics.html", summary, correlations=correlation_tables(summary), **page)


def _drawn(summary: RunSummary, exhibits: Exhibits, salt: str = "") -> dict[str, Any]:
    """The figures and tables of one fit. `salt` keeps their ids apart from another's."""
    # A card needs no figures, and Matplotlib is slow to import.
    from ebdask.report.figures import as_svg, charts
    from ebdask.report.panels import has_equal_noise

    points = exhibits["points"]
    # Beside other metrics there is no room for the curves, and their verdict is in the prior.
    found = (chart for chart in charts(summary, exhibits) if not salt or chart.name != "sure")
    return {
        "figures": {chart.name: as_svg(chart, salt) for chart in found},
        "plotted": len(points["se"]),
        "has_equal_noise": bool(points["se"]) and has_equal_noise(points),
        "importances": _importances(exhibits.get("importances", {})),
    }


def render_card(summary: RunSummary) -> str:
    """A fragment with inline styles only, so that it changes nothing around it."""
    shown, names = methods(summary), by_concern(summary) if has_several_metrics(summary) else []
    rows = [MetricRow.of(summary, name) for name in names[:MOST_ITEMS]]
    longest_bar = error_range(shown)[1] if shown else None
    return _render("card.html", summary, longest_bar=longest_bar, rows=rows)


def _context(summary: RunSummary) -> dict[str, Any]:
    variances = sorted(a for fold in summary["folds"] if (a := fold["prior_variance"]) is not None)
    return {
        "run": summary,
        "methods": methods(summary),
        "prior_variances": " to ".join(dict.fromkeys(map(rounded, variances[:1] + variances[-1:]))),
        "comparison": summary.get("comparison"),
        "is_scored": summary.get("scored", False),
        "is_overstated": summary["verdict"] == OVERSTATED,
        "is_void": voids_the_risk(summary["warnings"]),
        "most_items": MOST_ITEMS,
    }


def _render(template: str, summary: RunSummary, **more: Any) -> str:
    html = _templates().get_template(template).render(_context(summary) | more)
    # A file name that is not valid UTF-8 reaches the notes with lone surrogates.
    return html.encode(errors="replace").decode()


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("ebdask.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        rounded=rounded,
        thousands="{:,}".format,
        clipped=_clipped,
        listed=_listed,
        correlation=correlation,
    )
    templates.globals.update(relative_change=relative_change, resolving_corrections=_resolving)
    return templates


def _resolving(rows: Iterable[Mapping[str, float]]) -> Callable[[float], str]:
    return resolving(max(abs(row["posterior_mean"] - row["estimate"]), row["se"]) for row in rows)


def _importances(rises: dict[str, float]) -> list[dict[str, Any]]:
    """The covariates that matter most, each with its bar's length in percent."""
    ranked = sorted(rises.items(), key=lambda item: -item[1])[:MOST_COVARIATES]
    # A floor keeps mere noise from drawing a full bar.
    longest = max([0.05, *rises.values()])
    return [
        {"name": name, "rise": relative_change(1, 1 + rise), "bar": 100 * max(rise, 0) / longest}
        for name, rise in ranked
    ]


def _given(options: dict[str, Any]) -> dict[str, str]:
    """The options that have a value, as text."""
    if not (options.get("control_arm") or options.get("control")):
        options = options | {"lift": None}
    return {
        name: _listed(value) if isinstance(value, list | tuple) else _clipped(value)
        for name, value in options.items()
        if value not in (None, [], ())
    }


def _listed(items: Iterable[Any]) -> str:
    names = list(items)
    rest = f" and {len(names) - MOST_ITEMS:,} more" if len(names) > MOST_ITEMS else ""
    return ", ".join(_clipped(name, 80) for name in names[:MOST_ITEMS]) + rest


def _clipped(value: Any, length: int = MOST_CHARACTERS) -> str:
    text = str(value)
    return text if len(text) <= length else text[: length - 1] + "…"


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
            stated_gain(own),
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
        shared = {"Shared": summary["sharing"]} if "sharing" in summary else {}
        return {"matrices": {"Effects": effects, "Noise": noise, **shared}}

    def pairs() -> Iterator[tuple[str, str, float, float]]:
        for first, second in combinations(effects, 2):
            yield first, second, effects[first][second], noise[first][second]

    return {"pairs": sorted(pairs(), key=lambda pair: -abs(pair[2]))[:MOST_PAIRS]}
