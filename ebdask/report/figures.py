"""Lay the drawings out: one by one as SVG for the page, or together for a notebook."""

import io
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from ebdask.base.summary import RunSummary, find_metric, has_several_metrics, of_metric
from ebdask.checks.exhibits import Exhibits
from ebdask.report import panels
from ebdask.report.methods import methods

#: Lengths are in inches. They are fixed because a layout pass costs as much as the drawing.
WIDTH, BELOW = 8.6, 0.55
WIDE, LEFT, RIGHT = (0.8, 6.7), (0.8, 3.5), (4.95, 3.5)
BETWEEN_LABELS = (1.75, 5.0)

#: Matplotlib reads its SVG settings from process-wide state, so pages are drawn one at a time.
_SETTINGS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Chart:
    name: str
    heading: str
    #: Takes one axes for each column, and then the data.
    draw: Callable[..., None]
    data: Any
    #: The left edge and the width of each axes.
    columns: tuple[tuple[float, float], ...]
    axes_height: float
    above: float

    @property
    def height(self) -> float:
        return self.above + self.axes_height + BELOW

    def add_to(self, figure: Figure, bottom: float) -> None:
        total = figure.get_figheight()
        y, height = (bottom + BELOW) / total, self.axes_height / total
        axes = [figure.add_axes((x / WIDTH, y, width / WIDTH, height)) for x, width in self.columns]
        for each in axes:
            panels.style(each)
        self.draw(*axes, self.data)


class NotebookFigure(Figure):
    """A figure that a notebook displays even when pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def charts(summary: RunSummary, exhibits: Exhibits) -> list[Chart]:
    """The charts that this run has data for."""
    found, pair = [], (LEFT, RIGHT)
    if shown := methods(summary):
        heading = "Error of the four methods"
        found += [Chart("errors", heading, panels.draw_errors, shown, (BETWEEN_LABELS,), 1.5, 0.05)]
    if (points := exhibits["points"])["se"]:
        heading = "Estimates before and after"
        found += [Chart("shrinkage", heading, panels.draw_shrinkage, points, pair, 2.5, 0.4)]
    if not shown:  # Whatever biases the estimated error, such as selection, distorts the others.
        return found
    if (curves := exhibits.get("sure_curves")) and curves["folds"]:
        found += [Chart("sure", "SURE by fold", panels.draw_sure, curves, (WIDE,), 2.2, 0.22)]
    if bands := exhibits["calibration"]:
        heading = "Calibration by noise band"
        found += [Chart("calibration", heading, panels.draw_calibration, bands, pair, 1.7, 0.4)]
    return found


def overview(summary: RunSummary, exhibits: Exhibits, metric: str | None = None) -> Figure:
    """The report's figures, one below another."""
    suffix = ""
    if metric is not None or has_several_metrics(summary):
        drawn = exhibits.get("metrics", {})
        name = next(iter(drawn or summary["metrics"])) if metric is None else metric
        find_metric(summary, name)
        summary, exhibits = of_metric(summary, name), drawn.get(name, exhibits)
        suffix = f": {name:.60}"
    found, headroom = charts(summary, exhibits), 0.5
    total = top = sum(chart.height + headroom for chart in found) or headroom
    figure = NotebookFigure((WIDTH, total), facecolor="white")
    figure.set_layout_engine("none")
    heading: dict[str, Any] = {"color": panels.INK, "fontsize": 12, "weight": "bold"}
    heading["parse_math"] = False
    for chart in found:
        figure.text(0.015, (top - 0.4) / total, chart.heading + suffix, **heading)
        top -= chart.height + headroom
        chart.add_to(figure, top)
    if not found:
        figure.text(0.015, 0.4, "No row has an estimate to draw.", **heading)
    return figure


def as_svg(chart: Chart, salt: str = "") -> str:
    """An `<svg>` element with its text as text, whatever style the user gave Matplotlib."""
    defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
    settings: Any = {**defaults, "svg.fonttype": "none", "svg.hashsalt": chart.name + salt}
    stream = io.StringIO()
    with _SETTINGS_LOCK, matplotlib.rc_context(settings):
        figure = Figure((WIDTH, chart.height), frameon=False)
        chart.add_to(figure, 0)
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        FigureCanvasSVG(figure).print_svg(stream, metadata=no_metadata)
    document = stream.getvalue()
    # Every figure numbers its groups alike, and ids must be unique in a page.
    return re.sub(r'<g id="[^"]*"', "<g", document[document.index("<svg") :])
