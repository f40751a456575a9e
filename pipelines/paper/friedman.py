"""The paper's simulation: Friedman's function of 15 covariates, with σ = 2.

The tables are simulated. The published errors are read from DATA/paper/friedman_mse.csv, if it is
there. Its columns are n, A, method, mse and mse_se: the averages of the simulation results in
https://github.com/nignatiadis/EBCrossFitPaper.
"""

import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from pipelines import tasks
from pipelines.paper import study
from pipelines.paper.methods import METHODS, errors

ROWS = (300, 725, 1150, 1575, 2000)
PRIOR_VARIANCES = (0, 4, 9)
PUBLISHED = "paper/friedman_mse.csv"


def read_published(data: Path) -> pd.DataFrame:
    index = ["A", "n", "method"]
    if (data / PUBLISHED).is_file():
        return pd.read_csv(data / PUBLISHED, index_col=index)
    print(f"There is no {PUBLISHED} in {data} to compare with.\n\n{__doc__}", file=sys.stderr)
    return pd.DataFrame(columns=[*index, "mse", "mse_se"], dtype=float).set_index(index)


def measure(rows: Sequence[int], prior_variances: Sequence[int], draws: int) -> pd.DataFrame:
    found = [
        {"A": variance, "n": n, **errors(tasks.friedman(n, variance, seed), seed)}
        for variance, n in product(prior_variances, rows)
        for seed in study.seeds(draws, f"A = {variance}, n = {n}")
    ]
    return study.average(pd.DataFrame(found), ["A", "n"])


def plot(measured: pd.DataFrame, published: pd.DataFrame) -> Figure:
    variances = measured.index.unique("A")
    figure, panels = study.panels(len(variances), share_y=True)
    for axes, variance in zip(panels, variances, strict=True):
        for method, label in METHODS.items():
            colour = study.COLOURS[method]
            axes.plot(_curve(measured, variance, method), "o-", color=colour, ms=4, label=label)
            axes.plot(_curve(published, variance, method), ":", color=colour)
        axes.plot([], [], "k:", label="published")
        axes.set(title=f"A = {variance}, σ = 2", xlabel="n")
    panels[0].set(ylabel="root mean squared error", ylim=0)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _curve(table: pd.DataFrame, variance: int, method: str) -> pd.Series:
    rows = table.reset_index()
    rows = rows[(rows["A"] == variance) & (rows["method"] == method)]
    return rows.set_index("n").mse.sort_index() ** 0.5


def main(argv: Sequence[str] | None = None) -> None:
    parser = study.arguments("friedman", __doc__, draws=5)
    parser.add_argument(
        "--rows", type=study.positive, nargs="+", default=ROWS, help="values of n %(default)s"
    )
    parser.add_argument(
        "--prior-variances",
        type=int,
        nargs="+",
        choices=PRIOR_VARIANCES,
        default=PRIOR_VARIANCES,
        help="values of A (all three)",
    )
    given = parser.parse_args(argv)
    published = read_published(given.data)
    measured = measure(given.rows, given.prior_variances, given.draws)
    print("Mean squared error ± 2 standard errors\n")
    print(study.table(measured, published, digits=3))
    study.save(plot(measured, published), given.plot)


if __name__ == "__main__":
    main()
