"""The paper's MovieLens study: mean ratings from a share of the users, judged on the rest.

Get a release (Harper and Konstan 2015) from https://grouplens.org/datasets/movielens and unzip it.
DATA is the folder with its ratings.csv and movies.csv. The paper uses the 20M release and 10% of
the users; on the small release, use --user-share 0.2.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pipelines import tasks
from pipelines.paper import study
from pipelines.paper.methods import METHODS, estimate

ALL, HORROR_SCI_FI = "all", "horror and sci-fi"
#: On the 20M release: one draw, with two standard errors across movies.
PUBLISHED = pd.DataFrame(
    [
        (ALL, "unbiased", 0.098, 0.005 / 2),
        (ALL, "xgboost", 0.150, 0.005 / 2),
        (ALL, "sure", 0.061, 0.002 / 2),
        (ALL, "ebcf", 0.055, 0.002 / 2),
        (HORROR_SCI_FI, "unbiased", 0.098, 0.032 / 2),
        (HORROR_SCI_FI, "xgboost", 0.210, 0.036 / 2),
        (HORROR_SCI_FI, "sure", 0.064, 0.018 / 2),
        (HORROR_SCI_FI, "ebcf", 0.051, 0.012 / 2),
    ],
    columns=["movies", "method", "mse", "mse_se"],
).set_index(["movies", "method"])


def rate_movies(task: tasks.Task, seed: int) -> pd.DataFrame:
    """The task's table, with each method's estimate and the rank of the number of ratings."""
    table = task.table
    return table.join(estimate(task, seed)).assign(
        # Ties are broken at random, since the movies' ids follow their age.
        rank=table.ratings.sample(frac=1, random_state=seed).rank(method="first", pct=True),
        is_horror_sci_fi=table.reindex(columns=["Horror", "Sci-Fi"], fill_value=0).all(axis=1),
    )


def squared_errors(movies: pd.DataFrame) -> pd.DataFrame:
    """As in the paper, these include the sampling variance of the held-out mean."""
    return movies[list(METHODS)].sub(movies.truth, axis=0) ** 2


def loess(x: np.ndarray, y: np.ndarray, grid: np.ndarray, span: float = 0.5) -> np.ndarray:
    """Local linear regression with tricube weights, on the nearest `span` of the points."""

    def at(point: float) -> float:
        distance = np.abs(x - point)
        weight = (1 - (distance / np.quantile(distance, span)) ** 3).clip(0) ** 3
        return float(np.polyfit(x - point, y, 1, w=np.sqrt(weight))[1])

    return np.array([at(point) for point in grid])


def plot(measured: pd.DataFrame, draws: list[pd.DataFrame]) -> Figure:
    figure, (bars, by_rank, deviations) = study.panels(3)
    study.draw_bars(bars, measured.xs(ALL), PUBLISHED.xs(ALL))
    bars.set(title="All movies", ylabel="mean squared error")
    bars.legend(bars.get_legend_handles_labels()[0], ["published, on 20M"], frameon=False)

    movies, grid = pd.concat(draws), np.linspace(0, 1, 50)
    for method, label in METHODS.items():
        smooth = loess(movies["rank"].to_numpy(), squared_errors(movies)[method].to_numpy(), grid)
        by_rank.plot(grid, smooth, color=study.COLOURS[method], label=label)
    by_rank.set(title="By number of ratings", ylabel="mean squared error, smoothed", ylim=0)

    genre = draws[0][draws[0].is_horror_sci_fi]
    deviations.axhline(0, color="black", lw=0.6)
    deviations.plot(genre["rank"], genre.truth - genre.z, "+", color="grey", label="held-out mean")
    for method in ("sure", "ebcf"):
        moved, colour = genre[method] - genre.z, study.COLOURS[method]
        deviations.plot(genre["rank"], moved, "o", ms=4, color=colour, label=METHODS[method])
    deviations.set(
        title="Horror and sci-fi, first draw", ylabel="difference from the unbiased estimate"
    )
    for axes in (by_rank, deviations):
        axes.set_xlabel("rank of the number of ratings")
        axes.legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = study.arguments("movielens", __doc__, draws=5)
    parser.add_argument(
        "--user-share", type=float, default=0.1, help="the share of users seen (%(default)s)"
    )
    given = parser.parse_args(argv)
    if not 0 < given.user_share < 1:
        parser.error("--user-share must be between 0 and 1")
    study.require(given.data, ["ratings.csv", "movies.csv"], __doc__)
    draws = [
        rate_movies(tasks.movielens(given.data, given.user_share, seed), seed)
        for seed in study.seeds(given.draws, "MovieLens")
    ]
    found = [
        {"movies": name, **squared_errors(chosen).mean()}
        for movies in draws
        for name, chosen in ((ALL, movies), (HORROR_SCI_FI, movies[movies.is_horror_sci_fi]))
    ]
    measured = study.average(pd.DataFrame(found), ["movies"])
    print(f"Mean squared error ± 2 standard errors, of {len(draws[0]):,} movies in the first draw.")
    print("The published figures are for 10% of the users of the 20M release.\n")
    print(study.table(measured, PUBLISHED, digits=3))
    study.save(plot(measured, draws), given.plot)


if __name__ == "__main__":
    main()
