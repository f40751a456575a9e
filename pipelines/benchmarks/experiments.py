"""Arms, metrics and decisions against truth: python -m pipelines.benchmarks.experiments DATA"""

import argparse
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ebdask
from pipelines import tasks
from pipelines.benchmarks import worlds
from pipelines.benchmarks.experiment_worlds import (
    ARMS,
    METRICS,
    as_lifts,
    calibration_gap,
    experiments,
    is_best,
)
from pipelines.benchmarks.tables import formatted, print_header, print_row

#: By name: the experiments, the runs, and the world.
ARM_WORLDS: dict[str, tuple[int, int, dict[str, Any]]] = {
    "normal": (3000, 10, {}),
    "normal, few experiments": (400, 10, {}),
    "normal, arms unrelated": (3000, 4, {"arm_correlation": 0}),
    "t3": (3000, 4, {"shape": "t3", "effect_sds": (1,), "arm_correlation": 0}),
    "80% of arms null": (3000, 4, {"shape": "sparse", "effect_sds": (1.3,), "arm_correlation": 0}),
    "80% of experiments null": (
        3000,
        4,
        {"shape": "sparse", "shape_axes": "e", "effect_sds": (1.3,)},
    ),
}
FOUR = {"arms": (0, 0), "effect_sds": (0.3, 0.6, 1, 2)}
ALIKE = {"precision_spread": 0, "effect_correlation": 0, "noise_correlation": 0.6}
METRIC_WORLDS: list[tuple[str, dict[str, Any], float | str]] = [
    ("normal", FOUR, 0.4),
    ("normal", FOUR, "estimate"),
    ("normal, with 1 to 4 arms", FOUR | {"arms": (1, 4)}, 0.4),
    ("equal precision, only noise correlated", FOUR | ALIKE, "estimate"),
    ("t3, shared by an experiment", FOUR | {"shape": "t3", "shape_axes": "e"}, 0.4),
    ("80% null, each metric apart", FOUR | {"shape": "sparse"}, 0.4),
]
METRIC_EXPERIMENTS, METRIC_RUNS = 4000, 2


def judged(table: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    """By arm: its squared error and the oracle's, and whether its interval covers."""
    columns = {
        "error": (found.posterior_mean - table.truth) ** 2,
        "oracle": (table.oracle - table.truth) ** 2,
        "covers": table.truth.between(found.lower, found.upper),
    }
    return pd.DataFrame(columns)[table.arm > 0]


def is_close(risk: dict[str, Any], error: float) -> bool:
    return bool(abs(risk["shrunk"]["value"] - error) <= 2 * risk["shrunk"]["se"])


def arms_run(name: str, seed: int) -> tuple[pd.Series, pd.DataFrame]:
    count, _, world = ARM_WORLDS[name]
    table = experiments(count, seed, **world)
    result, lifts = ebdask.shrink(table, **ARMS, covariates="x", keep="truth"), as_lifts(table)
    by_hand = ebdask.shrink(lifts, **ARMS | {"control_arm": None}, covariates="x").to_pandas()
    found, chosen = result.to_pandas(), result.select(false_sign_rate=0.05).to_pandas()
    run = judged(table, found).mean()
    run["by_hand"], run["is_close"] = (
        judged(lifts, by_hand).error.mean(),
        is_close(result.summary["risk"], run.error),
    )
    run["selected"], run["false_signs"] = len(chosen), (chosen.truth <= 0).sum()
    return run, pd.DataFrame({"prob_best": found.prob_best, "is_best": is_best(table)})


def arms(pool: Pool) -> None:
    titles = (
        "error / oracle",
        "error / by hand",
        "coverage",
        "risk within 2 se",
        "false signs at 5%",
    )
    print_header("effects", "experiments", "runs", *titles, "`prob_best` off by")
    for name, (count, seeds, world) in ARM_WORLDS.items():
        runs, bests = zip(
            *pool.starmap(arms_run, [(name, seed) for seed in range(seeds)]), strict=True
        )
        total, best = pd.DataFrame(runs).astype(float).sum(), pd.concat(bests)
        print_row(
            name,
            f"{count:,}",
            seeds,
            "" if "shape" in world else f"{total.error / total.oracle:.3f}",
            f"{total.error / total.by_hand:.3f}",
            f"{total.covers / seeds:.1%}",
            int(total.is_close),
            f"{total.false_signs / total.selected:.1%}",
            f"{calibration_gap(best.prob_best, best.is_best):.3f}",
        )


def metrics_run(world: dict[str, Any], given: float | str, seed: int) -> pd.DataFrame:
    table = experiments(METRIC_EXPERIMENTS, seed, **world)
    options = METRICS | (ARMS if world["arms"][1] else {}) | {"covariates": "x"}
    joint, alone = (ebdask.shrink(table, **options, noise_correlation=q) for q in (given, None))
    run = judged(table, joint.to_pandas()).groupby(table.metric).mean()
    run["alone"] = judged(table, alone.to_pandas()).error.groupby(table.metric).mean()
    run["is_close"] = [
        is_close(joint.summary["metrics"][m]["risk"], e) for m, e in run.error.items()
    ]
    return run


def metrics(pool: Pool) -> None:
    def span(values: pd.Series, spec: str) -> str:
        return " to ".join(dict.fromkeys(formatted((values.min(), values.max()), spec)))

    titles = "error / joint oracle", "error / alone", "coverage", "risk within 2 se"
    print_header("effects", "`noise_correlation`", *titles)
    for name, world, given in METRIC_WORLDS:
        runs = pd.concat(
            pool.starmap(metrics_run, [(world, given, seed) for seed in range(METRIC_RUNS)])
        )
        mean = runs.groupby(level=0).mean()
        print_row(
            name,
            given,
            "" if "shape" in world else span(mean.error / mean.oracle, ".3f"),
            span(mean.error / mean.alone, ".3f"),
            span(mean.covers, ".1%"),
            f"{runs.is_close.sum()} of {len(runs)}",
        )


def upworthy_run(data: Path, seed: int) -> list[float]:
    task = tasks.upworthy_lifts(data, seed)
    table, is_arm = task.table, task.table.arm > 0
    lifts, errors = table[is_arm], [task.error(task.table.z[is_arm])]
    counts = ARMS | {"estimate": None, "se": None, "successes": "successes", "trials": "trials"}
    for covariates in ([], task.covariates):
        by_hand = ebdask.shrink(lifts, **ARMS | {"control_arm": None}, covariates=covariates)
        as_arms = ebdask.shrink(table, **counts, covariates=covariates).to_pandas()[is_arm]
        errors += [task.error(found.posterior_mean) for found in (by_hand.to_pandas(), as_arms)]
    return errors


def upworthy(pool: Pool, data: Path, draws: int = 6) -> None:
    runs = 1e5 * np.array(pool.starmap(upworthy_run, [(data, seed) for seed in range(draws)]))
    print_header("covariates", "raw", "by hand, with `group`", "`control_arm`", "draws won")
    for name, columns in (("none", [0, 1, 2]), ("four", [0, 3, 4])):
        errors = runs[:, columns]
        print_row(
            name,
            *formatted(errors.mean(axis=0), ".3f"),
            f"{np.sum(errors[:, 2] < errors[:, 1])} of {draws}",
        )


def totals_run(name: str, seed: int) -> list[bool]:
    """Whether each selection's interval covers, and whether one for independent rows would."""
    if name in worlds.WORLDS:
        table, options = worlds.draw(name, 2000, seed).table, worlds.OPTIONS
    else:
        table, options = experiments(400, seed, arms=(2, 8)), ARMS | {"covariates": "x"}
    result, found = ebdask.shrink(table, **options, keep="truth"), []
    for top in (20, 400):
        chosen = result.select(top=top)
        rows = chosen.to_pandas()
        found.append(chosen.corrected_lower <= rows.truth.sum() <= chosen.corrected_upper)
        found.append(
            abs(rows.truth.sum() - chosen.corrected_total)
            <= 1.96 * np.sqrt(np.sum(rows.posterior_sd**2))
        )
    return found


def totals(pool: Pool, runs: int = 30) -> None:
    print_header("effects", "top 20", "as if independent", "top 400", "as if independent")
    for name in ("normal", "weak", "t3", "arms"):
        found = pool.starmap(totals_run, [(name, seed) for seed in range(runs)])
        print_row(name, *np.sum(found, axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    data = parser.parse_args().data
    with get_context("spawn").Pool() as pool:
        arms(pool)
        metrics(pool)
        upworthy(pool, data)
        totals(pool)


if __name__ == "__main__":
    main()
