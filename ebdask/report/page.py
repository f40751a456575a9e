"""A run as one self-contained page, and as a card for a notebook."""

from collections.abc import Iterable
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ebdask.assess.exhibits import Exhibits
from ebdask.options.noise import subject_of
from ebdask.report.methods import error_range, methods
from ebdask.report.numbers import relative_change, resolving, rounded
from ebdask.summary import RunSummary, voids_the_risk

#: With every list and text cut short, the page stays small however wide the table is.
MOST_ITEMS, MOST_CHARACTERS = 40, 1000
MOST_COVARIATES = 15


def render_page(summary: RunSummary, exhibits: Exhibits) -> str:
    # A card needs no figures, and Matplotlib is slow to import.
    from ebdask.report.figures import as_svg, charts
    from ebdask.report.panels import has_equal_noise

    points, corrections = exhibits["points"], exhibits["corrections"]
    return _render(
        "page.html",
        summary,
        figures={chart.name: as_svg(chart) for chart in charts(summary, exhibits)},
        plotted=len(points["se"]),
        has_equal_noise=bool(points["se"]) and has_equal_noise(points),
        importances=_importances(exhibits.get("importances", {})),
        corrections=corrections,
        in_table=resolving(
            max(abs(row["posterior_mean"] - row["estimate"]), row["se"]) for row in corrections
        ),
        subject=subject_of(summary["options"]),
        options=_given(summary["options"]),
    )


def render_card(summary: RunSummary) -> str:
    """A fragment with inline styles only, so that it changes nothing around it."""
    shown = methods(summary)
    return _render("card.html", summary, longest_bar=error_range(shown)[1] if shown else None)


def _render(template: str, summary: RunSummary, **more: Any) -> str:
    variances = [fold["prior_variance"] for fold in summary["folds"]]
    context = {
        "run": summary,
        "methods": methods(summary),
        "prior_variances": " to ".join(
            dict.fromkeys(map(rounded, (min(variances), max(variances))))
        ),
        "comparison": summary.get("comparison"),
        "is_scored": summary.get("scored", False),
        "is_void": voids_the_risk(summary["warnings"]),
        "most_items": MOST_ITEMS,
    }
    html = _templates().get_template(template).render(context | more)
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
        rounded=rounded, thousands="{:,}".format, clipped=_clipped, listed=_listed
    )
    templates.globals["relative_change"] = relative_change
    return templates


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
