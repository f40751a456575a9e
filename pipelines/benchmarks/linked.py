"""Patterns and units against truth: python -m pipelines.benchmarks.linked DATA [--rscript PATH]"""

import argparse
import subprocess
import tempfile
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ebdask
from pipelines.benchmarks import pattern_worlds, unit_worlds
from pipelines.benchmarks.tables import print_header, print_row

UNEVEN = {"precision_spread": 0.4, "noise_correlation": 0.4, "missing": 0.2}
TIME = {"time": "time"}
#: By name: the units, the world and the options.
UNIT_WORLDS: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
    "12 segments": (300, {}, {}),
    "2 segments": (1000, {"rows": 2}, {}),
    "30 tests of 5 segments": (30, {"rows": 5}, {}),
    "segments that share nothing": (300, {"level": 0, "own": 0.5}, {}),
    "t₃ levels": (300, {"shape": "t3"}, {}),
    "80% of tests null": (300, {"shape": "sparse"}, {}),
    "12 periods with drift": (300, {"drift": 0.4}, TIME),
    "windows of 5 periods": (300, {"drift": 0.2, "window": 5}, TIME | {"window": 5}),
}


def judged(found: pd.DataFrame, table: pd.DataFrame) -> dict[str, float]:
    rates = found.lfsr.sort_values()
    chosen = rates.index[rates.expanding().mean() <= 0.05]
    return {
        "error": ((found.posterior_mean - table.truth) ** 2).mean(),
        "oracle": ((table.oracle - table.truth) ** 2).mean(),
        "chosen": len(chosen),
        "false": (found.posterior_mean * table.truth <= 0)[chosen].sum(),
    }


def by_mashr(table: pd.DataFrame, rscript: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        given, written = Path(folder, "estimates.csv"), Path(folder, "posterior.csv")
        table.pivot(index="id", columns="metric", values="z").to_csv(given, index=False)
        script = Path(__file__).with_name("mashr.R")
        subprocess.run([rscript, script, given, written], check=True, capture_output=True)
        means, rates = np.hsplit(pd.read_csv(written).to_numpy(), 2)
    return pd.DataFrame({"posterior_mean": means.ravel(), "lfsr": rates.ravel()})


def patterns_run(
    world: dict[str, Any], options: dict[str, Any], seed: int, rscript: str | None
) -> dict[str, float]:
    table = pattern_worlds.draw(**world, seed=seed)
    found = ebdask.shrink(table, **pattern_worlds.OPTIONS | options).to_pandas()
    run = judged(found, table) | {"covers": table.truth.between(found.lower, found.upper).mean()}
    if rscript and "noise_correlation" not in world:
        run |= {f"its {k}": value for k, value in judged(by_mashr(table, rscript), table).items()}
    return run


def patterns(pool: Pool, data: Path, rscript: str | None, runs: int = 4) -> None:
    known = {
        name: {"patterns": each, "count": 4000} for name, each in pattern_worlds.WORLDS.items()
    }
    cases = {name: (world, {}) for name, world in known.items() if name != "no effects"} | {
        "mixed, weights follow `x`": (known["mixed"] | {"tilt": 3}, {"covariates": "x"}),
        "GTEx's prior, 44 metrics": ({"patterns": pattern_worlds.gtex(data), "count": 2000}, {}),
        "block, uneven": (known["block"] | UNEVEN, {"noise_correlation": 0.4}),
        "mixed, uneven, `estimate`": (known["mixed"] | UNEVEN, {"noise_correlation": "estimate"}),
    }
    titles = "error / oracle", "error / mashr", "coverage", "false signs at 5%", "mashr's"
    print_header("patterns", *titles)
    for name, case in cases.items():
        each = pool.starmap(patterns_run, [(*case, seed, rscript) for seed in range(runs)])
        mean = pd.DataFrame(each).mean()
        has_peer = "its error" in mean
        print_row(
            name,
            f"{mean.error / mean.oracle:.3f}",
            f"{mean.error / mean['its error']:.3f}" if has_peer else "",
            f"{mean.covers:.1%}",
            f"{mean.false / mean.chosen:.1%}",
            f"{mean['its false'] / mean['its chosen']:.1%}" if has_peer else "",
        )


def units_run(name: str, seed: int) -> dict[str, float]:
    count, world, options = UNIT_WORLDS[name]
    table, new = (unit_worlds.units(count, each, **world) for each in (seed, seed + 1000))
    result = ebdask.shrink(table, **unit_worlds.OPTIONS | options)
    found, scored = result.to_pandas(), judged(result.model.predict(new), new)
    risk, run = result.summary["risk"]["shrunk"], judged(found, table)
    return run | {
        "covers": table.truth.between(found.lower, found.upper).mean(),
        "is_close": abs(risk["value"] - run["error"]) < 2 * risk["se"],
        "new error": scored["error"],
        "new oracle": scored["oracle"],
    }


def units(pool: Pool, runs: int = 20) -> None:
    titles = "error / normal oracle", "in new units", "coverage", "risk within 2 se"
    print_header("units", *titles, "false signs at 5%")
    for name in UNIT_WORLDS:
        each = pool.starmap(units_run, [(name, seed) for seed in range(runs)])
        total = pd.DataFrame(each).sum()
        print_row(
            name,
            f"{total.error / total.oracle:.3f}",
            f"{total['new error'] / total['new oracle']:.3f}",
            f"{total.covers / runs:.1%}",
            f"{total.is_close:.0f} of {runs}",
            f"{total.false / total.chosen:.1%}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("--rscript", help="an Rscript that has mashr, to compare with")
    arguments = parser.parse_args()
    with get_context("spawn").Pool() as pool:
        patterns(pool, arguments.data, arguments.rscript)
        units(pool)


if __name__ == "__main__":
    main()
