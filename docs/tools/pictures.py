"""The manual's pictures. Each fits an example table as its page does, and shows the truth too."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import ebdask

RAW, SHRUNK, TRUE = "#b0642a", "#1f6fb4", "0.25"


def panels(count: int, **shared: bool) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False, **shared)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def before_and_after(table: pd.DataFrame) -> Figure:
    result = ebdask.shrink(table, id="test", estimate="lift", se="lift_se", covariates="surface")
    figure, axes = panels(2, sharex=True, sharey=True)
    shown = {"Before": (table.lift, RAW), "After": (result.to_pandas().posterior_mean, SHRUNK)}
    for panel, (title, (values, colour)) in zip(axes, shown.items(), strict=True):
        panel.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        panel.scatter(table.truth, values, s=9, color=colour, alpha=0.55, linewidths=0)
        error = ((values - table.truth) ** 2).mean()
        panel.set_title(f"{title}: mean squared error {error:.2f}", loc="left", fontsize=11)
        panel.set_xlabel("true lift (%)")
    axes[0].set_ylabel("estimated lift (%)")
    return figure


def winners(table: pd.DataFrame, shown: int = 25) -> Figure:
    arms = {"group": "Test", "control_arm": "Variant=control", "lift": "relative"}
    counts = {"successes": "Orders", "trials": "Visitors", "latest": "Week"}
    result = ebdask.shrink(
        table, id=["Test", "Variant"], covariates="Surface", keep="truth", **arms, **counts
    )
    best, place = result.to_pandas().nlargest(shown, "estimate"), range(1, shown + 1)
    figure, [panel] = panels(1)
    panel.vlines(place, 100 * best.lower, 100 * best.upper, color=SHRUNK, alpha=0.4, linewidth=3)
    panel.plot(place, 100 * best.estimate, "o", color=RAW, label="measured")
    panel.plot(place, 100 * best.posterior_mean, "o", color=SHRUNK, label="shrunk, with interval")
    panel.plot(place, 100 * best.truth, "x", color=TRUE, label="true")
    panel.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    panel.set(xlabel=f"the {shown} variants with the highest measured lifts", ylabel="lift (%)")
    panel.legend(frameon=False, ncols=3)
    return figure


def fold_changes(table: pd.DataFrame) -> Figure:
    options = {"id": "gene", "estimate": "log2FoldChange", "se": "lfcSE", "symmetric": True}
    found = ebdask.shrink(table, **options).to_pandas()
    figure, axes = panels(2, sharex=True, sharey=True)
    shown = {"Measured": (found.estimate, RAW), "Shrunk": (found.posterior_mean, SHRUNK)}
    for panel, (title, (values, colour)) in zip(axes, shown.items(), strict=True):
        panel.scatter(table.baseMean, values, s=7, color=colour, alpha=0.5, linewidths=0)
        error = ((values - table.truth) ** 2).mean()
        panel.set_title(f"{title}: mean squared error {error:.2f}", loc="left", fontsize=11)
        panel.set(xscale="log", xlabel="mean reads")
    axes[0].set_ylabel("log₂ fold change")
    return figure


def districts(table: pd.DataFrame) -> Figure:
    panel_of = {"id": ["district", "year"], "unit": "district", "time": "year"}
    counts = {"events": "cases", "exposure": "population", "covariates": "deprivation"}
    found = ebdask.shrink(table, **panel_of, **counts, keep="truth").to_pandas()
    sizes = table.groupby("district").population.first().sort_values()
    figure, axes = panels(3, sharey=True)
    for panel, (name, people) in zip(axes, sizes.iloc[[12, 60, -3]].items(), strict=True):
        rows = found[found.district == name].set_index("year").select_dtypes(float) * 1_000
        panel.fill_between(rows.index, rows.lower, rows.upper, color=SHRUNK, alpha=0.15, lw=0)
        panel.plot(rows.estimate, "o", color=RAW, markersize=4, label="measured")
        panel.plot(rows.posterior_mean, color=SHRUNK, label="shrunk")
        panel.plot(rows.truth, "--", color=TRUE, linewidth=1, label="true")
        panel.set_title(f"{name}: {people:,} people", loc="left", fontsize=11)
        panel.set_xticks(rows.index[::4])
    axes[0].set_ylabel("cases per 1,000")
    axes[-1].legend(frameon=False)
    return figure
