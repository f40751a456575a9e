"""Check signs and the model check: python -m pipelines.benchmarks.probabilities DATA"""

import argparse
from collections import Counter
from itertools import product
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np
import pandas as pd

import ebdask
from pipelines.benchmarks import broken_worlds, worlds
from pipelines.benchmarks.broken_worlds import KNOWN, UNSEEN, Case
from pipelines.benchmarks.noise_worlds import NOISE_WORLDS
from pipelines.benchmarks.tables import print_header, print_row
from pipelines.tasks import locate

ASOS = {
    "allocation": "equal",
    "id": ["experiment_id", "variant_id"],
    "group": "experiment_id",
    "metric": "metric_id",
    "latest": "time_since_start",
    "lift": "relative",
    "estimate": "mean_t",
    "sample_variance": "variance_t",
    "count": "count_t",
    "control": {"estimate": "mean_c", "sample_variance": "variance_c", "count": "count_c"},
}


def discoveries(result: ebdask.Result) -> tuple[int, int]:
    """The rows selected on either side at 5%, and how many have a false sign."""
    chosen = result.select(false_sign_rate=0.05, direction="both").to_pandas()
    return len(chosen), int((np.sign(chosen.posterior_mean) != np.sign(chosen.truth)).sum())


def withdrawn_by(result: ebdask.Result) -> str | None:
    return None if result.summary["trusted"] else result.summary["warnings"][0]["code"]


def null_run(nulls: float, tails: bool, seed: int) -> list[int]:
    case = Case(broken_worlds.mostly_null(5_000, np.random.default_rng([seed, 1]), nulls, tails))
    return [*discoveries(case.run()), *discoveries(case.run(prior="sparse"))]


def mostly_null(pool: Pool, runs: int) -> None:
    print_header("nulls", "effects", "false signs at 5%", "with `sparse`", "discoveries / `sparse`")
    for nulls, tails in product((0.5, 0.8, 0.95), (False, True)):
        found = pool.starmap(null_run, [(nulls, tails, seed) for seed in range(runs)])
        ours, false, sparse, sparse_false = np.sum(found, axis=0)
        shares = f"{false / ours:.1%}", f"{sparse_false / sparse:.1%}", f"{ours / sparse:.2f}"
        print_row(f"{nulls:.0%}", "t3" if tails else "normal", *shares)


def correlated_run(neighbours: float, overall: float, effect: float, seed: int) -> list[float]:
    random = np.random.default_rng([seed, 2])
    table = broken_worlds.correlated_nulls(2_000, random, neighbours, overall)
    case = Case(table.assign(z=table.z + effect, truth=effect))
    return [discoveries(case.run(symmetric=each))[0] / len(table) for each in (False, True)]


def shared_noise(pool: Pool, runs: int) -> None:
    titles = "mean share selected", "runs over 1%", "with `symmetric`"
    print_header("correlation of neighbours", "of all rows", "common effect", *titles)
    cells = [(0.5, 0, 0), (0.9, 0, 0), (0.99, 0, 0), (0, 0.02, 0), (0, 0.1, 0), (0, 0.3, 0)]
    for cell in [*cells, (0, 0, 0.5), (0, 0, 1)]:
        shares = np.array(pool.starmap(correlated_run, [(*cell, seed) for seed in range(runs)]))
        print_row(*cell, f"{shares[:, 0].mean():.1%}", *np.sum(shares > 0.01, axis=0))


def broken_run(name: str, seed: int) -> tuple[str | None, float]:
    draw = KNOWN[name][0] if name in KNOWN else UNSEEN[name]
    result = draw(2_000, np.random.default_rng([seed, 3])).run()
    found = result.to_pandas()
    return withdrawn_by(result), found.truth.between(found.lower, found.upper).mean()


def broken_tables(pool: Pool, runs: int) -> None:
    for title, names in (("built for", KNOWN), ("not built for", UNSEEN)):
        print_header(title, "coverage", f"withdrawn, of {runs}", "commonest warning")
        for name in names:
            found = pool.starmap(broken_run, [(name, seed) for seed in range(runs)])
            codes = Counter(f"`{code}`" for code, _ in found if code)
            coverage = np.mean([covered for _, covered in found])
            print_row(name, f"{coverage:.0%}", codes.total(), max(codes, key=codes.get, default=""))


def clean_run(name: str, rows: int, seed: int) -> str | None:
    if name in NOISE_WORLDS:
        world = NOISE_WORLDS[name](rows, seed)
        return withdrawn_by(ebdask.shrink(world.table, id="id", **world.options))
    return withdrawn_by(ebdask.shrink(worlds.draw(name, rows, seed).table, **worlds.OPTIONS))


def clean_tables(pool: Pool, runs: int) -> None:
    print_header("rows", "clean tables", "withdrawn", "by `unclear_noise`")
    names = (*worlds.WORLDS, *NOISE_WORLDS)
    for rows, seeds in ((100, runs), (1_000, runs // 2), (10_000, runs // 10), (100_000, 1)):
        found = pool.starmap(clean_run, product(names, [rows], range(seeds)))
        print_row(f"{rows:,}", len(found), sum(map(bool, found)), found.count("unclear_noise"))


def steadiness(data: Path) -> None:
    """A day's data is withheld from every second experiment, and the others are compared."""
    looks = pd.read_parquet(locate(data, "asos") / "experiments.parquet")
    results = [ebdask.shrink(looks, **ASOS, seed=seed) for seed in range(6)]
    frames = [result.to_pandas() for result in results]
    end = looks.groupby("experiment_id").time_since_start.transform("max")
    is_new = (looks.time_since_start > end - 1) & (pd.factorize(looks.experiment_id)[0] % 2 == 0)
    before = ebdask.shrink(looks[~is_new], **ASOS).to_pandas()
    same = frames[0].merge(before, on=[*ASOS["id"], "metric_id", "estimate"])
    moves = np.ptp([frame.prob_above for frame in frames], axis=0)
    by_day = (same.prob_above_x - same.prob_above_y).abs()
    print_header("ASOS", "over six seeds", "after a day's new data")
    within = (f"{np.nanquantile(each, 0.95):.2f}" for each in (moves, by_day))
    print_row("95% of `prob_above` move at most", *within)
    for metric in results[0].summary["metrics"]:
        counts = [result.select(false_sign_rate=0.05, metric=metric).count for result in results]
        print_row(f"arms selected in metric {metric}", f"{min(counts)} to {max(counts)}", "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real tables")
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    with get_context("spawn").Pool() as pool:
        for section in (mostly_null, shared_noise, broken_tables, clean_tables):
            section(pool, arguments.runs)
    steadiness(arguments.data)


if __name__ == "__main__":
    main()
