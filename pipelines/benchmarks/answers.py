"""The answers against known truth and public data: python -m pipelines.benchmarks.answers DATA"""

import argparse
from functools import partial
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np
import pandas as pd

from pipelines.benchmarks import answer_worlds, real_answers, worlds
from pipelines.benchmarks.tables import formatted, print_header, print_row

TABLES = 200


def intervals(pool: Pool) -> None:
    for place, kind in enumerate(answer_worlds.KINDS):
        found = pd.DataFrame(pool.map(partial(answer_worlds.coverages, kind), range(TABLES))).mean()
        if not place:
            print_header("% covered", *found.index)
        print_row(kind, *formatted(100 * found, ".1f"))

    print_header("squared error of a state's total", "ours", "direct", "sum of shrunken rows")
    for kind in ("independent rows", "states that the model lacks", "states as a covariate"):
        errors = pool.map(partial(answer_worlds.errors_of_state_totals, kind), range(40))
        print_row(kind, *formatted(np.mean(errors, axis=0), ".0f"))


def distributions(pool: Pool) -> None:
    print_header("effects", "mean error", "greatest", "sd over the true one")
    groups = {"nine shapes, with covariates": worlds.WORLDS} | {
        n: [n] for n in answer_worlds.SHAPES
    }
    for name, each in groups.items():
        cases = [(world, seed) for world in each for seed in range(10)]
        errors, ratios = np.transpose(pool.starmap(answer_worlds.distribution_errors, cases))
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        print_row(name, f"{errors.mean():.3f}", f"{errors.max():.3f}", spread)


def decisions(pool: Pool) -> None:
    print_header("effects", "metrics", "shipped at 0.8", "wrongly", "at 0.95", "wrongly")
    for shape in ("normal", "t3", "sparse"):
        for name, options in {"alone": {}, "joint": {"noise_correlation": 0.4}}.items():
            cells = []
            for certainty in (0.8, 0.95):
                trial = partial(answer_worlds.shipped, shape=shape, certainty=certainty, **options)
                count, wrong = np.sum(pool.map(trial, range(40)), axis=0)
                cells += [f"{count:,}", f"{wrong / count:.1%}"]
            print_row(shape, name, *cells)


def plans() -> None:
    print_header("plan over simulation", "`prob_ship`", "`expected_gain`", "`false_sign_rate`")
    for world in ("normal", "t3", "sparse", "varying"):
        pairs = answer_worlds.planned_and_simulated(world, 0, (0.3, 1, 2))
        ratios = np.array([planned / simulated for planned, simulated in pairs])
        print_row(world, *(f"{each.min():.2f} to {each.max():.2f}" for each in ratios.T))


def public_data(data: Path) -> None:
    gaps = real_answers.against_metafor(data).abs()
    print_header(f"{len(gaps)} meta-analyses", *gaps.columns)
    print_row("greatest gap", *formatted(gaps.max(), ".4f"))

    trials = pd.DataFrame([real_answers.upworthy_trial(data, seed) for seed in range(10)])
    errors = "raw_error", "error", "stated_error"
    tops = "top_claimed", "top_corrected", "top_later"
    print_header("backtest", "rows", *(f"`{name}`" for name in (*errors, "coverage", *tops)))
    fading = real_answers.asos_fading(data).set_index("metric")
    rows = {"Upworthy": trials.mean()} | {f"ASOS, metric {n}": row for n, row in fading.iterrows()}
    for name, row in rows.items():
        figures = *formatted(1e6 * row[list(errors)], ".1f"), f"{row.coverage:.1%}"
        print_row(name, f"{row.rows:,.0f}", *figures, *formatted(row[list(tops)], ".3g"))
    held, mean = trials.later.between(trials.lower, trials.upper).sum(), trials.mean()
    print(
        f"\nUpworthy's best arms claim {mean.claimed:.1f}, total {mean.total:.2f} ± "
        f"{(mean.upper - mean.lower) / 2:.2f}, later {mean.later:.2f}: {held} of 10 held."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    public_data(parser.parse_args().data)
    plans()
    with get_context("spawn").Pool() as pool:
        distributions(pool)
        decisions(pool)
        intervals(pool)


if __name__ == "__main__":
    main()
