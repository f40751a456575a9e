"""Make the example tables, the README's picture and the notebook's outputs again.

python -m docs.tools.examples
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nbclient import NotebookClient

import ebdask

ROOT = Path(__file__).parents[2]
#: The mean lift on each part of a shop, in percent.
SURFACES = {"checkout": 1.6, "search": 0.6, "email": 0.0, "home": -0.5}


def lifts(tests: int = 600) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    surface = generator.choice(list(SURFACES), tests)
    truth = pd.Series(surface).map(SURFACES) + generator.normal(0, 1, tests)
    se = np.exp(generator.uniform(np.log(0.4), np.log(4), tests)).round(2)
    lift = (truth + se * generator.normal(size=tests)).round(2)
    columns = {"surface": surface, "lift": lift, "lift_se": se, "truth": truth}
    return pd.DataFrame({"test": np.arange(1, tests + 1), **columns})


def platform_export(tests: int = 300) -> str:
    """Cumulative counts after one week and after two, between comments and notes."""
    generator, rows = np.random.default_rng(0), []
    for test in range(1, tests + 1):
        surface, rate = generator.choice(list(SURFACES)), generator.uniform(0.03, 0.08)
        weekly = int(np.exp(generator.uniform(np.log(5_000), np.log(200_000))))
        for variant in ("control", "B", "C")[: generator.integers(2, 4)]:
            lift = 0 if variant == "control" else (SURFACES[surface] + generator.normal()) / 50
            orders = np.cumsum(generator.binomial(weekly, rate * (1 + lift), 2))
            rows += [
                (f"T{test:03}", variant, surface, w, w * weekly, orders[w - 1]) for w in (1, 2)
            ]
    table = pd.DataFrame(rows, columns=["Test", "Variant", "Surface", "Week", "Visitors", "Orders"])
    return (
        "# Simulated experiments: all teams, all markets, cumulative\n"
        f"{table.to_csv(index=False, lineterminator=chr(10))}\n"
        "Note: bots, staff and refunded orders are left out.\n"
    )


def before_and_after(table: pd.DataFrame) -> Figure:
    result = ebdask.shrink(table, id="test", estimate="lift", se="lift_se", covariates="surface")
    figure = Figure(figsize=(8, 2.9), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    shown = {
        "Before": (table.lift, "#b0642a"),
        "After": (result.to_pandas().posterior_mean, "#1f6fb4"),
    }
    for panel, (title, (values, colour)) in zip(panels, shown.items(), strict=True):
        panel.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
        panel.scatter(table.truth, values, s=9, color=colour, alpha=0.55, linewidths=0)
        error = ((values - table.truth) ** 2).mean()
        panel.set_title(f"{title}: mean squared error {error:.2f}", loc="left", fontsize=11)
        panel.set_xlabel("true lift (%)")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("estimated lift (%)")
    return figure


def run_notebook(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=300, record_timing=False, resources=resources).execute()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    table = lifts()
    table.drop(columns="truth").to_csv(ROOT / "examples/lifts.csv", index=False)
    (ROOT / "examples/export.csv").write_text(platform_export())
    before_and_after(table).savefig(ROOT / "docs/images/before-after.png", dpi=110)
    run_notebook(ROOT / "pipelines/ship_decision.ipynb")
