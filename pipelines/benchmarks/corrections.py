"""Check the corrections against known truth: python -m pipelines.benchmarks.corrections DATA"""

import argparse
import time
from itertools import product
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np
import pandas as pd

import ebdask
from pipelines.benchmarks import experiment_worlds, worlds
from pipelines.benchmarks.distorted_worlds import WORLDS, Distorted, conversions, judged
from pipelines.benchmarks.noise_worlds import NOISE_WORLDS
from pipelines.benchmarks.tables import print_header, print_row
from pipelines.tasks import locate

#: The warnings that name a correction, and the words of the notes that make or suggest one.
CODES = {"unexpected_scatter", "sample_ratio_mismatch", "withheld_counts"}
CODES |= {"selected_on_significance", "unusable_control", "se_from_estimate"}
NOTES = ("follow the noise", "with where:")
TIMED = (
    "a design effect of 4, estimated",
    "overdispersed counts, estimated",
    "abs(z) > 1.96, sparse effects",
    "abs(z) > 1.96, with a covariate",
    "events of 1 to 9 withheld",
    "correlations",
    "a tenth of tests lose users",
)


def codes(result: ebdask.Result) -> set[str]:
    return {warning["code"] for warning in result.summary["warnings"]}


def distorted_run(name: str, rows: int, seed: int) -> dict[str, float]:
    draw, warning = WORLDS[name]
    world = draw(rows, np.random.default_rng([seed, 4]))
    result = world.run()
    top = result.select(top=rows // 5)
    holds = top.corrected_lower <= top.to_pandas().truth.sum() <= top.corrected_upper
    is_warned = warning is not None and warning in codes(world.run(is_corrected=False))
    return judged(result) | {"total": holds, "warned": is_warned}


def distorted_tables(pool: Pool, runs: int, rows: int, names: list[str]) -> None:
    titles = "error / oracle's", "coverage", "false signs at 5%", "totals held", "trusted", "warned"
    print_header(f"{rows:,} rows", *titles)
    for name in names:
        found = pool.starmap(distorted_run, [(name, rows, seed) for seed in range(runs)])
        sums = pd.DataFrame(found).astype(float).sum()
        shares = f"{sums.covered / sums.rows:.1%}", f"{sums.false / max(sums.chosen, 1):.1%}"
        counts = int(sums.total), int(sums.trusted), int(sums.warned) if WORLDS[name][1] else ""
        print_row(name, f"{sums.error / sums.oracle:.2f}", *shares, *counts)


def clean_run(name: str, rows: int, seed: int) -> bool:
    if name == "conversions":
        result = conversions(rows, np.random.default_rng([seed, 5])).run()
    elif name == "arms":
        table = experiment_worlds.experiments(rows // 3, seed)
        result = ebdask.shrink(table, **experiment_worlds.ARMS)
    elif name in NOISE_WORLDS:
        world = NOISE_WORLDS[name](rows, seed)
        result = ebdask.shrink(world.table, id="id", **world.options)
    else:
        result = ebdask.shrink(worlds.draw(name, rows, seed).table, **worlds.OPTIONS)
    is_noted = any(words in note for words, note in product(NOTES, result.summary["notes"]))
    return is_noted or bool(codes(result) & CODES)


def clean_tables(pool: Pool, runs: int) -> None:
    print_header("rows", "clean tables", "with such a warning or note")
    names = (*worlds.WORLDS, *NOISE_WORLDS, "conversions", "arms")
    for rows, seeds in ((100, runs), (1_000, runs // 2), (10_000, runs // 10)):
        found = pool.starmap(clean_run, product(names, [rows], range(seeds)))
        print_row(f"{rows:,}", len(found), sum(found))


def yeast(data: Path) -> None:
    """Totals of the significant genes, over their totals in the held-out replicates."""
    print_header("yeast", "total", "raw", "`selected_by`", "fitted to all genes")
    options = {"estimate": "log2FoldChange", "se": "lfcSE"}
    for number in (1, 2):
        genes = pd.read_csv(locate(data, "genomics") / f"yeast_3v3_{number}.csv")
        kept = genes[abs(genes.log2FoldChange / genes.lfcSE) > 1.96]
        ours = ebdask.shrink(kept, **options, selected_by="abs(z) > 1.96").to_pandas()
        whole = ebdask.shrink(genes, **options).to_pandas().loc[kept.index]
        for total, sign in (("net", 1), ("in each gene's direction", np.sign(kept.log2FoldChange))):
            each = kept.log2FoldChange, ours.posterior_mean, whole.posterior_mean
            held_out = (sign * kept.truth).sum()
            print_row(number, total, *(f"{(sign * v).sum() / held_out:.2f}" for v in each))


def seconds(world: Distorted, is_corrected: bool) -> float:
    start = time.perf_counter()
    world.run(is_corrected).to_pandas()
    return time.perf_counter() - start


def speed() -> None:
    print_header("a million rows", "seconds", "over those without the option")
    for name in TIMED:
        random, draw = np.random.default_rng(6), WORLDS[name][0]
        pieces = [draw(25_000 if "tests" in name else 50_000, random) for _ in range(20)]
        table = pd.concat([piece.table for piece in pieces], ignore_index=True)
        if "test" in table:
            table["test"] = table.index // 2
        world = Distorted(table, pieces[0].options, pieces[0].correction)
        without, taken = (min(seconds(world, each) for _ in range(2)) for each in (False, True))
        print_row(name, f"{taken:.1f}", f"{taken / without:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real tables")
    parser.add_argument("--runs", type=int, default=20)
    arguments = parser.parse_args()
    with get_context("spawn").Pool() as pool:
        distorted_tables(pool, arguments.runs, 1_000, list(WORLDS))
        few = [name for name in WORLDS if name.startswith("abs(z) > 1.96")][:2]
        for rows in (30, 200):
            distorted_tables(pool, arguments.runs, rows, few)
        clean_tables(pool, arguments.runs)
    yeast(arguments.data)
    speed()


if __name__ == "__main__":
    main()
