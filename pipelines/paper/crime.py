"""The paper's Communities and Crime study: non-violent crime rates from B people in each place.

Get "Communities and Crime Unnormalized" (Redmond) from
https://archive.ics.uci.edu/dataset/211/communities+and+crime+unnormalized.
DATA/crime holds its CommViolPredUnnormalizedData.txt, and two files of one name a line:
column_names.txt, from the data set's description, and paper_74_covariates.txt: the predictive
columns that hold decimals and have no missing values.
"""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from pipelines import tasks
from pipelines.paper import study
from pipelines.paper.methods import errors

FILES = ["CommViolPredUnnormalizedData.txt", "column_names.txt", "paper_74_covariates.txt"]
SAMPLED = (200, 500)
#: The paper's table gives one draw, with two standard errors across communities.
PUBLISHED = pd.DataFrame(
    [
        (200, "unbiased", 223.9, 16.8 / 2),
        (200, "xgboost", 398.0, 81.8 / 2),
        (200, "sure", 184.2, 18.9 / 2),
        (200, "ebcf", 152.0, 22.2 / 2),
        (500, "unbiased", 92.2, 7.1 / 2),
        (500, "xgboost", 370.2, 78.6 / 2),
        (500, "sure", 85.6, 7.2 / 2),
        (500, "ebcf", 78.5, 10.3 / 2),
    ],
    columns=["B", "method", "mse", "mse_se"],
).set_index(["B", "method"])


def plot(measured: pd.DataFrame) -> Figure:
    sizes = measured.index.unique("B")
    figure, panels = study.panels(len(sizes), share_y=True)
    for axes, sampled in zip(panels, sizes, strict=True):
        study.draw_bars(axes, measured.xs(sampled), PUBLISHED.xs(sampled))
        axes.set_title(f"B = {sampled}")
    panels[0].set_ylabel("mean squared error × 10⁶")
    panels[-1].legend(frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = study.arguments("crime", __doc__, draws=5)
    parser.add_argument(
        "--sampled",
        type=int,
        nargs="+",
        choices=SAMPLED,
        default=SAMPLED,
        help="values of B (both)",
    )
    given = parser.parse_args(argv)
    study.require(given.data / "crime", FILES, __doc__)
    found = [
        {"B": sampled, **errors(tasks.crime(given.data, sampled, seed), seed)}
        for sampled in given.sampled
        for seed in study.seeds(given.draws, f"B = {sampled}")
    ]
    measured = study.average(pd.DataFrame(found), ["B"])
    print("Mean squared error × 10⁶ ± 2 standard errors: ours across draws, the paper's in one\n")
    print(study.table(measured, PUBLISHED, digits=1))
    study.save(plot(measured), given.plot)


if __name__ == "__main__":
    main()
