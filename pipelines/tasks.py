"""Tables of noisy estimates whose truth is known or held out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

SOURCES = {
    "asos": "the ASOS Digital Experiments Dataset (Liu et al. 2021), as experiments.parquet",
    "crime": "Communities and Crime Unnormalized (Redmond), from the UCI repository",
    "genomics": "DESeq2's results on the Barton group's 48-replicate yeast experiment (profDGE48)",
    "movielens-small": "MovieLens (Harper and Konstan 2015), from grouplens.org",
    "panels": "New York's school results, nycflights13 by route and week, and CARBayesdata",
    "upworthy": "the Upworthy Research Archive's exploratory sample (Matias et al. 2021)",
    "paper": "the simulation results in the authors' EBCrossFitPaper repository",
}


@dataclass(frozen=True)
class Task:
    """`table` has the columns `id`, `z`, `se` and `truth`, and the covariates."""

    table: pd.DataFrame
    covariates: list[str]
    #: Each row's squared error, given the estimates, on the scale that the task is judged on.
    losses: Callable[[np.ndarray], ArrayLike]

    @property
    def options(self) -> dict[str, Any]:
        return {"id": "id", "estimate": "z", "se": "se", "covariates": self.covariates}

    def error(self, estimates: ArrayLike) -> float:
        return float(np.mean(self.losses(np.asarray(estimates))))


def locate(data: Path, name: str) -> Path:
    if not (data / name).is_dir():
        raise SystemExit(f"There is no folder {data / name}. It should hold {SOURCES[name]}.")
    return data / name


def friedman_function(x: np.ndarray) -> np.ndarray:
    """Of an array with one row for each covariate."""
    return 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def friedman(rows: int, prior_variance: float, seed: int) -> Task:
    random = np.random.default_rng([seed, rows, int(prior_variance)])
    x = random.random((15, rows))
    truth = friedman_function(x) + np.sqrt(prior_variance) * random.standard_normal(rows)
    covariates = {f"x{i + 1}": values for i, values in enumerate(x)}
    z = truth + 2 * random.standard_normal(rows)
    table = pd.DataFrame({"id": range(rows), "z": z, "se": 2.0, "truth": truth, **covariates})
    return Task(table, list(covariates), lambda estimates: (estimates - truth) ** 2)


def read_crime(data: Path) -> pd.DataFrame:
    folder = locate(data, "crime")
    names = (folder / "column_names.txt").read_text().split()
    return pd.read_csv(folder / "CommViolPredUnnormalizedData.txt", names=names, na_values="?")


def crime(data: Path, sampled: int, seed: int) -> Task:
    """Non-violent crime rates from `sampled` people in each community, on the square-root scale."""
    communities = read_crime(data).dropna(subset="nonViolPerPop").reset_index(drop=True)
    covariates = (data / "crime" / "paper_74_covariates.txt").read_text().split()
    rate, population = communities.nonViolPerPop.to_numpy() / 1e5, communities.population.to_numpy()
    victims = np.rint(rate * population).astype(int)
    found = np.random.default_rng(seed).hypergeometric(victims, population - victims, sampled)
    table = communities[covariates].copy()
    table = table.assign(id=table.index, z=np.sqrt(found / sampled), se=0.5 / np.sqrt(sampled))
    table["truth"] = np.sqrt(rate)
    return Task(table, covariates, lambda estimates: 1e6 * (estimates**2 - rate) ** 2)


def movielens(folder: Path, user_share: float, seed: int) -> Task:
    """Mean ratings from a share of the users, judged on the rest. `folder` may be any release.

    The truth's own sampling variance, in the column `truth_variance`, is taken off the error.
    """
    ratings = dd.read_csv(folder / "ratings.csv", usecols=["userId", "movieId", "rating"])
    users = int(ratings.userId.max().compute()) + 1
    is_sampled = np.random.default_rng(seed).permutation(users) < user_share * users
    ratings = ratings.map_partitions(lambda part: part.assign(sampled=is_sampled[part.userId]))
    moments = ratings.groupby(["sampled", "movieId"]).rating.agg(["mean", "std", "count"]).compute()
    seen, held_out = moments.xs(True), moments.xs(False)

    movies = pd.read_csv(folder / "movies.csv", index_col="movieId")
    genres = movies.genres.str.get_dummies().drop(columns="(no genres listed)", errors="ignore")
    table = pd.DataFrame(
        {
            "z": seen["mean"],
            "sd": seen["std"],
            "ratings": seen["count"],
            "truth": held_out["mean"],
            "truth_variance": held_out["std"] ** 2 / held_out["count"],
            "year": movies.title.str.extract(r"\((\d{4})\)\s*$")[0].astype(float),
        }
    )
    table = table[(table.ratings >= 3) & (held_out["count"].reindex(table.index) >= 11)]
    table = table.dropna(subset="year").join(genres).rename_axis("id").reset_index()
    table["se"] = table.sd.mean() / np.sqrt(table.ratings)
    return Task(table, ["year", "ratings", *genres.columns], _net_of_truth_noise(table))


def upworthy(data: Path, seed: int) -> Task:
    """Click rates of headlines from a tenth of their impressions, judged on the rest."""
    arms = _upworthy_arms(data)
    trials = arms.impressions.to_numpy() // 10
    clicks, rest = arms.clicks.to_numpy(), arms.impressions.to_numpy() - trials
    successes = np.random.default_rng(seed).hypergeometric(clicks, trials + rest - clicks, trials)
    truth, pooled = (clicks - successes) / rest, successes.sum() / trials.sum()
    covariates = _headline_covariates(arms).assign(trials=trials)
    table = covariates.assign(
        id=range(len(arms)),
        successes=successes,
        z=successes / trials,
        se=np.sqrt(pooled * (1 - pooled) / trials),
        truth=truth,
        truth_variance=truth * (1 - truth) / (rest - 1),
    )
    return Task(table, list(covariates), _net_of_truth_noise(table))


@cache
def _upworthy_arms(data: Path) -> pd.DataFrame:
    arms = pd.read_parquet(locate(data, "upworthy") / "packages.parquet")
    return arms[arms.impressions >= 1000].reset_index(drop=True)


def _net_of_truth_noise(table: pd.DataFrame) -> Callable[[np.ndarray], ArrayLike]:
    return lambda estimates: (estimates - table.truth) ** 2 - table.truth_variance


def upworthy_lifts(data: Path, seed: int, kept: float = 0.3) -> Task:
    """Each headline's lift over its test's first, from a share of the impressions.

    `arm` 0 is the control, and `z` and `se` are the lift by hand, with the test's pooled rate.
    """
    arms = _upworthy_arms(data)
    impressions, clicks = arms.impressions.to_numpy(), arms.clicks.to_numpy()
    trials = (kept * impressions).astype(int)
    successes = np.random.default_rng(seed).hypergeometric(clicks, impressions - clicks, trials)
    rest = (clicks - successes) / (impressions - trials)
    table = _headline_covariates(arms).assign(
        id=range(len(arms)), successes=successes, trials=trials
    )
    tests = table.test

    def of_control(values: np.ndarray) -> pd.Series:
        return pd.Series(values).groupby(tests).transform("first")

    pooled = table.successes.groupby(tests).transform("sum") / table.trials.groupby(
        tests
    ).transform("sum")
    pooled = pooled.clip(lower=1 / impressions)
    rest_variance = rest * (1 - rest) / (impressions - trials - 1)
    table = table.assign(
        arm=table.groupby("test").cumcount(),
        z=successes / trials - of_control(successes / trials),
        se=np.sqrt(pooled * (1 - pooled) * (1 / trials + 1 / of_control(trials))),
        truth=rest - of_control(rest),
        truth_variance=rest_variance + of_control(rest_variance),
        longer=table.length - of_control(table.length.to_numpy()),
    )
    covariates = ["week", "length", "longer", "question"]
    return Task(table, covariates, _net_of_truth_noise(table[table.arm > 0]))


def _headline_covariates(arms: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "test": arms.clickability_test_id,
            "picture": arms.eyecatcher_id,
            "week": arms.test_week,
            "length": arms.headline.str.len(),
            "question": arms.headline.str.contains("?", regex=False),
        }
    )
