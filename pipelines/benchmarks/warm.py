"""Processor time in a warm process, by prior and noise: python -m pipelines.benchmarks.warm"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd

import ebdask
from pipelines.benchmarks.tables import print_header, print_row
from pipelines.tasks import friedman_function

COVARIATES = 15
JOB = {"id": "id", "estimate": "z", "se": "se", "covariates": ["x*"]}
#: The shape of the effects, and further options. The first is what the others are compared with.
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "normal": ("normal", {}),
    "heavy tails": ("heavy tails", {}),
    "sparse": ("sparse", {}),
    "sparse, asked for": ("sparse", {"prior": "sparse"}),
    "two humps": ("two humps", {}),
    "normal, `df=4`": ("normal", {"df": 4}),
    "sparse, `df=4`": ("sparse", {"df": 4}),
    "normal, `ranks`": ("normal", {"ranks": True}),
    "sparse, `symmetric`": ("sparse", {"symmetric": True}),
    'normal, `dispersion="estimate"`': ("normal", {"dispersion": "estimate"}),
    "sparse, `selected_by`": ("sparse", {"selected_by": "abs(z) > 1.96"}),
}


def draw(shape: str, rows: int, options: dict[str, Any]) -> pd.DataFrame:
    random = np.random.default_rng(0)
    drawn = 6 * rows if "selected_by" in options else rows
    x = random.random((COVARIATES, drawn), np.float32)
    mean, normal = (friedman_function(x) - 14.4) / 2, random.standard_normal(drawn)
    effects = {
        "normal": lambda: mean + 2 * normal,
        "heavy tails": lambda: mean + random.standard_t(3, drawn),
        "sparse": lambda: (random.random(drawn) < 0.2) * (mean + 4 * normal),
        "two humps": lambda: mean + random.choice([-3, 3], drawn) + normal / 2,
    }[shape]()
    sigma = 2 * np.exp(random.uniform(-0.7, 0.7, drawn))
    z, df = random.normal(effects, sigma), options.get("df")
    se = sigma * np.sqrt(random.chisquare(df, drawn) / df) if df else sigma
    columns = {f"x{i + 1}": values for i, values in enumerate(x)}
    table = pd.DataFrame({"id": np.arange(drawn), "z": z, "se": se, "truth": effects, **columns})
    return table[np.abs(z) > 1.96 * se].head(rows) if "selected_by" in options else table


def timed(table: pd.DataFrame, options: dict[str, Any]) -> tuple[float, str, float]:
    """Processor seconds, the prior's name and the mean squared error."""
    start = time.process_time()
    result = ebdask.shrink(table, **JOB | options)
    output = result.to_pandas()
    seconds = time.process_time() - start
    error = np.mean((output.posterior_mean.to_numpy() - table.truth.to_numpy()) ** 2)
    return seconds, result.summary["prior"]["name"], error


def by_prior(rows: int, names: list[str], repeats: int) -> None:
    print_header(f"{rows:,} rows", "fitted prior", "processor time", "over normal", "error")
    usual = None
    for name in names:
        shape, options = CASES[name]
        table = draw(shape, rows, options)
        timed(table.head(rows // 8), options)
        seconds, priors, errors = zip(*(timed(table, options) for _ in range(repeats)), strict=True)
        median = np.median(seconds)
        usual = usual or median
        print_row(name, priors[0], f"{median:.1f} s", f"{median / usual:.1f}", f"{errors[0]:.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    by_prior(2_000_000, arguments.cases, arguments.repeats)


if __name__ == "__main__":
    main()
