"""The drawings. Each fills the axes that it is given.

They hold none of the user's text, for which Matplotlib may have no glyphs.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from ebdask.base.arrays import Floats
from ebdask.checks.exhibits import NoiseBand, SureCurves
from ebdask.report.methods import Method, error_range, rounded

INK, RAW, SHRUNK, OTHER = "#1f2933", "#7b8794", "#1465b0", "#bcc5ce"
FOLD_COLOURS = ("#1465b0", "#d9730d", "#1a936f", "#b5478f", "#7b8794", "#8a6d1d", "#56b4e9")
TEXT: dict[str, Any] = {"color": INK, "fontsize": 9.5}


def draw_errors(axes: Axes, shown: list[Method]) -> None:
    low, high = error_range(shown)
    rows = np.arange(len(shown))
    errors, margins = np.array([(method.error, method.margin) for method in shown]).T
    colours = [{"raw": RAW, "shrunk": SHRUNK}.get(method.name, OTHER) for method in shown]
    axes.barh(rows, errors.clip(low, high), 0.62, color=colours)
    fits = errors <= high
    axes.hlines(rows[fits], (errors - margins)[fits], (errors + margins)[fits], INK, linewidth=1.2)
    at_edge = axes.get_yaxis_transform()
    for row, method in enumerate(shown):
        style: dict[str, Any] = TEXT | {"transform": at_edge, "va": "center"}
        style["weight"] = "bold" if method.name == "shrunk" else "normal"
        axes.text(-0.02, row, method.label, ha="right", **style)
        axes.text(1.02, row, method.stated, **style)
        if not fits[row]:
            axes.text(0.99, row, "off the scale →", ha="right", **style)
    axes.axvline(0, color=RAW, linewidth=0.8)
    axes.set(xlim=(low, high), ylim=(len(shown) - 0.5, -0.5), yticks=[])
    axes.spines["left"].set_visible(False)
    _label(axes, "Estimated mean squared error")


def has_equal_noise(points: dict[str, list[float]]) -> bool:
    return max(points["se"]) <= 1.01 * min(points["se"])


def draw_shrinkage(before: Axes, after: Axes, points: dict[str, list[float]]) -> None:
    se, raw, shrunk = (np.array(points[key]) for key in ("se", "estimate", "posterior_mean"))
    low, high = _bulk(np.append(raw, shrunk), float(np.median(se)))
    panels = (before, raw, RAW, "Before: raw estimates"), (after, shrunk, SHRUNK, "After: shrunk")
    for axes, values, colour, title in panels:
        if beyond := np.count_nonzero((values < low) | (values > high)):
            title += f" ({beyond} off the scale)"
        if has_equal_noise(points):
            counts, edges = np.histogram(values, 40, (low, high))
            axes.stairs(counts, edges, fill=True, color=colour)
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
            _label(axes, "Estimate", "Rows" if axes is before else "", title)
        else:
            size, alpha = (3, 0.45) if len(se) > 200 else (5, 0.8)
            axes.plot(se, values, "o", color=colour, markersize=size, alpha=alpha, mew=0)
            axes.set_ylim(low, high)
            _logarithmic_x(axes, se.min() / 1.05, se.max() * 1.05)
            _label(axes, "Standard error (noisier →)", "Estimate" if axes is before else "", title)
    top = max(axes.get_ylim()[1] for axes in (before, after))
    for axes in (before, after):
        axes.set_ylim(top=top)


def draw_sure(axes: Axes, curves: SureCurves) -> None:
    grid, folds = curves["prior_variance"], curves["folds"]
    chosen, least = np.transpose([fold["best"] for fold in folds])
    # The curves' heights differ by chance, often by more than their shapes do.
    excess = np.array([fold["sure"] for fold in folds]) - least[:, None]
    if len(folds) <= len(FOLD_COLOURS):
        for fold, curve, best, colour in zip(folds, excess, chosen, FOLD_COLOURS, strict=False):
            axes.plot(grid, curve, color=colour, linewidth=1.4, label=f"Fold {fold['fold']}")
            axes.plot(
                best, 0, "o", color=colour, markersize=6.5, mec="white", clip_on=False, zorder=3
            )
        if len(folds) > 1:
            beside: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
            axes.legend(frameon=False, fontsize=TEXT["fontsize"], labelcolor=INK, **beside)
    else:
        # One line with gaps costs far less than one line for each fold.
        joined = np.pad(excess, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
        axes.plot(np.tile([*grid, np.nan], len(folds)), joined, color=OTHER, linewidth=0.7)
        axes.plot(chosen, 0 * chosen, "o", color=SHRUNK, markersize=3.5, clip_on=False)
    axes.set_xlim(0, grid[-1])
    _label(axes, "Prior variance A (← more shrinkage)", "Extra error, by SURE")


def draw_calibration(centre: Axes, spread: Axes, bands: list[NoiseBand]) -> None:
    se, rows, means, spreads, spread_errors = (
        np.array([band[key] for band in bands])
        for key in ("se", "rows", "mean", "spread", "spread_se")
    )
    # A bar is never shorter than if the model fitted, which a few close residuals would make it.
    spread_errors = np.maximum(spread_errors, 1 / np.sqrt(2 * rows))
    panels = (
        (centre, "Mean of residuals (ideal: 0)", 0, means, 2 * spreads.clip(1) / np.sqrt(rows)),
        (spread, "Spread of residuals (ideal: 1)", 1, spreads, 2 * spread_errors),
    )
    positions = np.arange(len(bands))
    labels = [rounded(value, 2 if se[-1] > 2 * se[0] else 3) for value in se]
    step = 2 if sum(map(len, labels)) > 32 else 1
    for axes, title, ideal, values, margins in panels:
        axes.axhline(ideal, color=RAW, linewidth=1, linestyle="--")
        axes.vlines(positions, values - margins, values + margins, SHRUNK, linewidth=1.4)
        axes.plot(positions, values, "o", color=SHRUNK, markersize=5.5)
        # A least span keeps a harmless miss from filling the panel.
        reach = max(0.3, 1.1 * float(np.max(np.abs(values - ideal) + margins)))
        low = ideal - reach if axes is centre else max(ideal - reach, -0.05)
        axes.set(xlim=(-0.5, len(bands) - 0.5), ylim=(low, ideal + reach))
        axes.set_xticks(positions[::step], labels[::step])
        _label(axes, "Median standard error of the band", title=title)


def style(axes: Axes) -> None:
    """Set on the axes themselves, since Matplotlib's settings are shared by the whole process."""
    for name, spine in axes.spines.items():
        spine.set(visible=name in ("left", "bottom"), color=OTHER)
    axes.set_facecolor("none")
    axes.tick_params(color=OTHER, labelcolor=INK, labelsize=9, length=3)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.get_offset_text().set(color=INK, fontsize=9)


def _label(axes: Axes, x: str, y: str = "", title: str = "") -> None:
    """Fixed positions spare Matplotlib from measuring every tick label."""
    width, height = (pixels / axes.figure.dpi for pixels in axes.bbox.size)
    axes.set_xlabel(x, **TEXT)
    axes.xaxis.set_label_coords(0.5, -0.28 / height)
    axes.set_ylabel(y, **TEXT)
    axes.yaxis.set_label_coords(-0.6 / width, 0.5)
    axes.set_title(title, y=1 + 0.1 / height, weight="bold", **TEXT)


def _bulk(values: Floats, noise: float) -> tuple[float, float]:
    """Limits that hold all values but those far beyond the rest."""
    first, last = np.quantile(values, [0.01, 0.99])
    low = max(values.min(), first - (last - first) / 2)
    high = min(values.max(), last + (last - first) / 2)
    margin = max(0.04 * (high - low), 0.04 * noise, 1e-12 * abs(high))
    return float(low - margin), float(high + margin)


def _logarithmic_x(axes: Axes, low: float, high: float) -> None:
    """A few plainly written ticks. Matplotlib's own are many, and need its slow mathtext."""
    axes.set_xscale("log")
    decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    if high < 8 * low:
        unit = 10 ** decades[0]
        locator = MaxNLocator(5, steps=[1, 2, 5, 10])
        ticks = unit * np.asarray(locator.tick_values(low / unit, high / unit))
    else:
        ticks = np.outer(10**decades, [1, 2, 5] if high < 200 * low else [1]).ravel()
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    ticks = ticks[:: len(ticks) // 7 + 1]
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xticks(ticks, [rounded(tick) for tick in ticks])
    axes.set_xlim(low, high)
