"""Check intervals, risks and warnings: python -m pipelines.benchmarks.calibration"""

import argparse
from multiprocessing import get_context
from multiprocessing.pool import Pool
from typing import Any

import pandas as pd

import ebdask
from pipelines.benchmarks import worlds
from pipelines.benchmarks.noise_worlds import NOISE_WORLDS
from pipelines.benchmarks.small_tables import Linear
from pipelines.benchmarks.tables import print_header, print_row


def one_run(name: str, rows: int, seed: int) -> dict[str, float]:
    if name in NOISE_WORLDS:
        world = NOISE_WORLDS[name](rows, seed)
        return judged(world.table, id="id", **world.options)
    return judged(worlds.draw(name, rows, seed).table, **worlds.OPTIONS)


def faint_run(seed: int, spread: float, slope: float) -> dict[str, float]:
    return judged(worlds.faint(500, seed, spread, slope), **worlds.OPTIONS)


def judged(table: pd.DataFrame, **options: Any) -> dict[str, float]:
    result = ebdask.shrink(table, **options, keep="truth")
    found, risk = result.to_pandas(), result.summary["risk"]["shrunk"]
    chosen = result.select(false_sign_rate=0.05).to_pandas()
    loss = ((found.posterior_mean - found.truth) ** 2).mean()
    return {
        "coverage": found.truth.between(found.lower, found.upper).mean(),
        "width": (found.upper - found.lower).mean() / (2 * 1.96 * found.se.mean()),
        "risk_is_close": abs(risk["value"] - loss) <= 2 * risk["se"],
        "selected": len(chosen),
        "false_signs": (chosen.truth <= options.get("threshold", 0)).sum(),
        "warned": bool(result.summary["warnings"]),
    }


def faint_signals(pool: Pool, small_runs: int) -> None:
    print_header("sd of effects", "slope", "runs", "rows selected", "wrong signs")
    for spread, slope, count in (
        (0.1, 0, 5 * small_runs),
        (0.5, 1, small_runs),
        (1, 2, small_runs),
    ):
        runs = pd.DataFrame(pool.starmap(faint_run, [(s, spread, slope) for s in range(count)]))
        print_row(spread, slope, count, f"{runs.selected.sum():,}", runs.false_signs.sum())


def tiny_run(rows: int, prior_variance: float, seed: int) -> list[float]:
    task = Linear(0, prior_variance).draw(rows, seed)
    found, truth = ebdask.shrink(task.table, **task.options).to_pandas(), task.table.truth
    coverage = truth.between(found.lower, found.upper).mean()
    return [coverage, task.error(found.posterior_mean), (found.se**2).mean()]


def tiny_tables(pool: Pool, runs: int) -> None:
    variances = (0.25, 1, 4, 25)
    print_header("coverage; error / raw", *(f"A = {variance}" for variance in variances))
    for rows in (3, 5, 8):
        cells = (pool.starmap(tiny_run, [(rows, a, s) for s in range(runs)]) for a in variances)
        means = (pd.DataFrame(cell).mean() for cell in cells)
        print_row(f"{rows} rows", *(f"{m[0]:.1%}; {m[1] / m[2]:.2f}" for m in means))


def winners_curse() -> None:
    print_header("top 1% of 100,000", "claimed / true", "corrected / true")
    for name in (name for name in worlds.WORLDS if name not in worlds.SHAPES):
        table = worlds.draw(name, 100_000, seed=0).table
        top = ebdask.shrink(table, **worlds.OPTIONS, keep="truth").select(top=1000)
        true = top.to_pandas().truth.sum()
        print_row(name, f"{top.claimed_total / true:.3f}", f"{top.corrected_total / true:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small-runs", type=int, default=40, help="runs of 500 rows")
    parser.add_argument("--large-runs", type=int, default=5, help="runs of 10,000 rows")
    arguments = parser.parse_args()
    titles = (
        "coverage",
        "width / raw",
        "risk within 2 se",
        "false signs at 5%",
        "runs with a warning",
    )
    print_header("effects or noise", "rows", "runs", *titles)
    with get_context("spawn").Pool() as pool:
        for name in (*worlds.WORLDS, *NOISE_WORLDS):
            for rows, count in ((500, arguments.small_runs), (10_000, arguments.large_runs)):
                runs = pd.DataFrame(pool.starmap(one_run, [(name, rows, s) for s in range(count)]))
                print_row(
                    name,
                    f"{rows:,}",
                    count,
                    f"{runs.coverage.mean():.1%}",
                    f"{runs.width.mean():.2f}",
                    runs.risk_is_close.sum(),
                    f"{runs.false_signs.sum() / max(runs.selected.sum(), 1):.1%}",
                    runs.warned.sum(),
                )
        faint_signals(pool, arguments.small_runs)
        tiny_tables(pool, 5 * arguments.small_runs)
    winners_curse()


if __name__ == "__main__":
    main()
