"""The accuracy scoreboard: python -m pipelines.benchmarks.accuracy DATA"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ebdask
from pipelines import tasks
from pipelines.benchmarks import lists, worlds
from pipelines.benchmarks.noise_worlds import NOISE_WORLDS
from pipelines.benchmarks.peers import PEERS, fay_herriot
from pipelines.benchmarks.real_panels import real_panels
from pipelines.benchmarks.small_tables import Linear
from pipelines.benchmarks.tables import formatted, print_header, print_row
from pipelines.tasks import Task


def shrunk(task: Task, **options: Any) -> np.ndarray:
    return ebdask.shrink(task.table, **task.options | options).to_pandas().posterior_mean.to_numpy()


def four_tasks(data: Path, draws: int) -> None:
    """Cheap and noisy tasks get more draws than the large one."""
    movies = tasks.locate(data, "movielens-small")
    drawn = {
        "Friedman, n = 2000, A = 4": [tasks.friedman(2000, 4, seed) for seed in range(draws)],
        "crime, B = 200": [tasks.crime(data, 200, seed) for seed in range(draws)],
        "MovieLens small": [tasks.movielens(movies, 0.2, seed) for seed in range(4 * draws)],
        "Upworthy": [tasks.upworthy(data, seed) for seed in range(-(-draws // 3))],
    }
    methods, ratios = {**PEERS, "ebdask": shrunk}, []
    print_header("task", "draws", "recipe's error", *methods)
    for name, samples in drawn.items():
        errors = {m: np.mean([t.error(run(t)) for t in samples]) for m, run in methods.items()}
        ratios.append(np.array(list(errors.values())) / errors["recipe"])
        print_row(name, len(samples), f"{errors['recipe']:.3g}", *formatted(ratios[-1], ".3f"))
    print_row("geometric mean", "", "", *formatted(np.exp(np.log(ratios).mean(axis=0)), ".3f"))
    _upworthy_forms(drawn["Upworthy"], errors["recipe"])


def _upworthy_forms(samples: list[Task], recipe_error: float) -> None:
    def as_counts(task: Task) -> np.ndarray:
        return shrunk(task, estimate=None, se=None, successes="successes", trials="trials")

    def with_own_se(task: Task) -> np.ndarray:
        own = np.sqrt(task.table.z * (1 - task.table.z) / task.table.trials)
        return shrunk(replace(task, table=task.table.assign(se=own)))

    print_header("Upworthy given as", "error, relative to the recipe's")
    for name, run in (("successes and trials", as_counts), ("own binomial se", with_own_se)):
        print_row(name, f"{np.mean([t.error(run(t)) for t in samples]) / recipe_error:.3f}")


def friedman_regret(data: Path, draws: int) -> None:
    published = pd.read_csv(tasks.locate(data, "paper") / "friedman_mse.csv")
    cells = published[published.method == "ebcf"].copy()
    cells["authors"] = cells.mse - 4 * cells.A / (4 + cells.A)
    cells["ebdask"] = [
        np.mean([_regret(tasks.friedman(n, a, seed), a) for seed in range(draws)])
        for n, a in zip(cells.n, cells.A, strict=True)
    ]
    cells["ratio"] = cells.ebdask / cells.authors
    print_header("regret over the authors'", "A = 0", "A = 4", "A = 9")
    for n, row in cells.groupby("n"):
        print_row(f"n = {n}", *formatted(row.sort_values("A").ratio, ".2f"))
    ends = cells.n.isin([300, 2000])
    print(f"\nMean of all cells: {cells.ratio.mean():.2f}.", end=" ")
    print(f"Of those with n = 300 or 2000: {cells.ratio[ends].mean():.2f}.")


def _regret(task: Task, prior_variance: float) -> float:
    """The mean squared distance from the oracle's estimates: the excess error, with less noise."""
    mean = tasks.friedman_function(task.table[task.covariates].to_numpy().T)
    oracle = mean + prior_variance / (prior_variance + 4) * (task.table.z - mean)
    return float(np.mean((shrunk(task) - oracle) ** 2))


def milk(data: Path) -> None:
    areas = pd.read_csv(data / "small-area" / "milk.csv")
    reference = pd.read_csv(data / "small-area" / "milk_reference.csv")
    options = {"estimate": "yi", "se": "SD", "categorical": "MajorArea", "learner": "linear"}
    print_header("milk", "Â", "largest difference from the reference")
    for criterion in ("reml", "ml"):
        result = ebdask.shrink(areas, **options, folds=1, criterion=criterion)
        miss = (result.to_pandas().posterior_mean - reference[f"eblup_{criterion.upper()}"]).abs()
        print_row(
            criterion, f"{result.summary['folds'][0]['prior_variance']:.5f}", f"{miss.max():.0e}"
        )


def richer_priors() -> None:
    print_header("effects", "prior", "`normal`", "that prior", "`auto`", "oracle", "gap closed")
    suited = {"varying": "varying", "t3": "heavy_tailed", "sparse": "sparse", "normal": "auto"}
    for name, prior in suited.items():
        world = worlds.draw(name, 50_000, seed=0)
        found = {
            choice: ebdask.shrink(world.table, **worlds.OPTIONS, prior=choice).to_pandas()
            for choice in {"normal", prior, "auto"}
        }
        estimates = [found[choice].posterior_mean for choice in ("normal", prior, "auto")]
        errors = [np.mean((e - world.table.truth) ** 2) for e in (*estimates, world.oracle())]
        closed = (
            "" if name == "normal" else f"{(errors[0] - errors[1]) / (errors[0] - errors[3]):.0%}"
        )
        print_row(name, f"`{prior}`", *formatted(errors, ".4f"), closed)


def any_shape(draws: int) -> None:
    print_header("error / oracle", "`normal`", "`nonparametric`", "`auto`")
    for name in (*worlds.SHAPES, "skewed", "normal"):
        errors = []
        for world in (worlds.draw(name, 10_000, seed) for seed in range(draws)):
            estimates = [
                ebdask.shrink(world.table, **worlds.OPTIONS, prior=prior).to_pandas().posterior_mean
                for prior in ("normal", "nonparametric", "auto")
            ]
            errors.append(
                [np.mean((e - world.table.truth) ** 2) for e in (*estimates, world.oracle())]
            )
        *ours, oracle = np.mean(errors, axis=0)
        print_row(name, *formatted(np.array(ours) / oracle, ".3f"))


def small_tables(draws: int) -> None:
    """Each size gets about as many rows in all."""
    sizes = (15, 50, 150)
    print_header("covariates", "A", *(f"{rows} rows" for rows in sizes))
    for world in (Linear(1, 1), Linear(1, 4), Linear(1, 0.25), Linear(3, 1)):
        ratios = []
        for rows in sizes:
            drawn = [world.draw(rows, seed) for seed in range(draws * 750 // rows)]
            ours, theirs = (sum(t.error(run(t)) for t in drawn) for run in (shrunk, fay_herriot))
            ratios.append(ours / theirs)
        print_row(world.covariates, world.prior_variance, *formatted(ratios, ".3f"))


def tags_and_embeddings(data: Path, draws: int) -> None:
    print_header("tags", "the embedding's effect", "error / oracle")
    for tags, bend in ((60, False), (60, True), (400, False)):
        errors = []
        for table in (lists.draw(8000, seed, tags, bend) for seed in range(draws)):
            ours = ebdask.shrink(table, **lists.OPTIONS).to_pandas().posterior_mean
            errors.append([np.mean((e - table.truth) ** 2) for e in (ours, table.oracle)])
        ours, oracle = np.mean(errors, axis=0)
        print_row(tags, "bent" if bend else "a line", f"{ours / oracle:.3f}")
    folder, errors = tasks.locate(data, "movielens-small"), []
    genres = pd.read_csv(folder / "movies.csv", index_col="movieId").genres
    for task in (tasks.movielens(folder, 0.2, seed) for seed in range(4 * draws)):
        given = replace(task, table=task.table.assign(genres=task.table.id.map(genres)))
        as_tags = shrunk(given, covariates=["year", "ratings"], tags="genres")
        errors.append([task.error(as_tags), task.error(shrunk(task))])
    ours, by_hand = np.mean(errors, axis=0)
    print(f"\nMovieLens, `genres` as tags over indicators made by hand: {ours / by_hand:.3f}.")


def forms_of_noise(draws: int) -> None:
    print_header("noise", "raw", "ebdask", "oracle", "ebdask / oracle")
    for name, draw in NOISE_WORLDS.items():
        errors = []
        for world in (draw(10_000, seed) for seed in range(draws)):
            found = ebdask.shrink(world.table, id="id", **world.options).to_pandas()
            estimates = found.estimate, found.posterior_mean, world.table.oracle
            errors.append([np.mean((e - world.table.truth) ** 2) for e in estimates])
        raw, ours, oracle = np.mean(errors, axis=0)
        print_row(name, *formatted((raw, ours, oracle), ".4f"), f"{ours / oracle:.3f}")


def main() -> None:
    suites = {
        "tasks": four_tasks,
        "panels": real_panels,
        "regret": friedman_regret,
        "milk": lambda data, _: milk(data),
        "small": lambda _, draws: small_tables(draws),
        "lists": tags_and_embeddings,
        "priors": lambda *_: richer_priors(),
        "shapes": lambda _, draws: any_shape(draws),
        "noise": lambda _, draws: forms_of_noise(draws),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=suites, default=list(suites))
    arguments = parser.parse_args()
    for name in arguments.only:
        suites[name](arguments.data, arguments.draws)


if __name__ == "__main__":
    main()
