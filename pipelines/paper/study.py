"""What the studies share: their arguments, their table and the look of their plots."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipelines.paper.methods import METHODS

COLOURS = {"unbiased": "#7f7f7f", "xgboost": "#d55e00", "sure": "#009e73", "ebcf": "#0072b2"}


def arguments(study: str, about: str | None, draws: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        f"python -m pipelines.paper.{study}",
        description=about,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("data", type=Path, help="the data folder")
    parser.add_argument(
        "--draws", type=positive, default=draws, help="random draws to average (%(default)s)"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("out", f"{study}.png"),
        help="where to save the plot (%(default)s)",
    )
    return parser


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not 1 or more")
    return int(text)


def require(folder: Path, names: list[str], about: str | None) -> None:
    """Stop with the study's own description, which says where to get the data."""
    if missing := [name for name in names if not (folder / name).is_file()]:
        raise SystemExit(f"There is no {' or '.join(missing)} in {folder}.\n\n{about}")


def seeds(draws: int, label: str) -> Iterator[int]:
    for seed in range(draws):
        print(f"{label}: draw {seed + 1} of {draws}", file=sys.stderr)
        yield seed


def average(draws: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """From a row for each draw and a column for each method, `mse` and `mse_se` by method."""
    long = draws.melt(by, list(METHODS), "method")
    return long.groupby([*by, "method"], sort=False).value.agg(mse="mean", mse_se="sem")


def table(measured: pd.DataFrame, published: pd.DataFrame, digits: int) -> str:
    """Our errors beside the paper's, each with two standard errors."""

    def cell(row: pd.Series) -> str:
        margin = "" if pd.isna(row.mse_se) else f" ± {2 * row.mse_se:.{digits}f}"
        return "" if pd.isna(row.mse) else f"{row.mse:.{digits}f}{margin}"

    cases = measured.index.droplevel("method").unique()
    rows = [(*case, method) for case in cases.to_frame().itertuples(False) for method in METHODS]
    measured, published = measured.reindex(rows), published.reindex(rows)
    columns = {
        "measured": measured.apply(cell, axis=1),
        "published": published.apply(cell, axis=1),
        "ratio": ["" if pd.isna(r) else f"{r:.3f}" for r in measured.mse / published.mse],
    }
    return pd.DataFrame(columns).rename(index=METHODS, level="method").to_string()


def panels(count: int, share_y: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure((4 * count, 3.8), layout="constrained")
    axes = list(figure.subplots(1, count, sharey=share_y, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_bars(axes: Axes, measured: pd.DataFrame, published: pd.DataFrame) -> None:
    """One bar for each method, with the paper's figure as a point beside our error bar."""
    measured, published = measured.loc[list(METHODS)], published.loc[list(METHODS)]
    axes.bar(
        list(METHODS.values()),
        measured.mse,
        yerr=2 * measured.mse_se.fillna(0),
        color=COLOURS.values(),
    )
    beside = [position + 0.22 for position in range(len(METHODS))]
    axes.errorbar(
        beside, published.mse, 2 * published.mse_se, fmt="ko", mfc="white", lw=1, label="published"
    )


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"\nThe plot is in {path}.")
