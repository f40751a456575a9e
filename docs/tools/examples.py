"""Make the example tables, the manual's pictures and the notebook's outputs again.

python -m docs.tools.examples
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import numpy as np
import pandas as pd
from nbclient import NotebookClient
from scipy.stats import norm

from docs.tools import pictures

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


def platform(tests: int = 300) -> pd.DataFrame:
    """Cumulative counts after one week and after two."""
    generator, rows = np.random.default_rng(0), []
    for test in range(1, tests + 1):
        surface, rate = generator.choice(list(SURFACES)), generator.uniform(0.03, 0.08)
        weekly = int(np.exp(generator.uniform(np.log(5_000), np.log(200_000))))
        for variant in ("control", "B", "C")[: generator.integers(2, 4)]:
            lift = 0 if variant == "control" else (SURFACES[surface] + generator.normal()) / 50
            orders = np.cumsum(generator.binomial(weekly, rate * (1 + lift), 2))
            arm = f"T{test:03}", variant, surface
            rows += [(*arm, week, week * weekly, orders[week - 1], lift) for week in (1, 2)]
    columns = ["Test", "Variant", "Surface", "Week", "Visitors", "Orders", "truth"]
    return pd.DataFrame(rows, columns=columns)


def genes(count: int = 2_000) -> pd.DataFrame:
    """As DESeq2 reports them. A third of the genes change, and those with few reads are noisy."""
    generator = np.random.default_rng(0)
    reads = np.exp(generator.normal(4, 1.6, count))
    truth = generator.laplace(0, 0.7, count) * (generator.random(count) < 1 / 3)
    se = np.sqrt(0.03 + 4 / reads)
    change = truth + se * generator.normal(size=count)
    columns = {"baseMean": reads.round(1), "log2FoldChange": change.round(3), "lfcSE": se.round(3)}
    p_values = [float(f"{p:.3g}") for p in 2 * norm.sf(np.abs(change / se))]
    names = [f"g{number:04}" for number in range(count)]
    return pd.DataFrame({"gene": names, **columns, "pvalue": p_values, "truth": truth})


def areas(districts: int = 120) -> pd.DataFrame:
    """Hospital admissions over nine years. Those of the last year are not known yet."""
    generator, years = np.random.default_rng(0), np.arange(2017, 2026)
    people = np.exp(generator.normal(9, 0.9, districts)).astype(int)
    deprivation = generator.uniform(0, 1, districts).round(2)
    level = np.log(0.002) + 0.6 * deprivation + generator.normal(0, 0.2, districts)
    drift = np.cumsum(generator.normal(0, 0.05, (districts, len(years))), axis=1)
    truth = np.exp(level[:, None] + drift + generator.normal(0, 0.02, len(years))).ravel()
    names = [f"D{number:03}" for number in range(1, districts + 1)]
    about = pd.DataFrame({"district": names, "deprivation": deprivation, "population": people})
    table = about.merge(pd.DataFrame({"year": years}), how="cross")
    cases = pd.Series(generator.poisson(truth * table.population), dtype="Int64")
    return table.assign(cases=cases.mask(table.year == years[-1]), truth=truth)


def example_files() -> dict[str, str]:
    """The text of each file in examples/. None of them has the truth."""
    tables = {"lifts": lifts(), "export": platform(), "genes": genes(), "areas": areas()}
    texts = {
        f"{name}.csv": table.drop(columns="truth").to_csv(index=False, lineterminator="\n")
        for name, table in tables.items()
    }
    texts["export.csv"] = (
        "# Simulated experiments: all teams, all markets, cumulative\n"
        f"{texts['export.csv']}\nNote: bots, staff and refunded orders are left out.\n"
    )
    return texts


def run_notebook(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=300, record_timing=False, resources=resources).execute()
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name, text in example_files().items():
        (ROOT / "examples" / name).write_text(text)
    drawn = {
        "before-after": pictures.before_and_after(lifts()),
        "ab-tests": pictures.winners(platform()),
        "genes": pictures.fold_changes(genes()),
        "areas": pictures.districts(areas()),
    }
    for name, figure in drawn.items():
        figure.savefig(ROOT / f"docs/images/{name}.png", dpi=110)
    run_notebook(ROOT / "pipelines/ship_decision.ipynb")
