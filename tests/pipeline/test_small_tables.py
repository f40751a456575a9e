"""From three rows up."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from pipelines.benchmarks.peers import fay_herriot
from pipelines.benchmarks.small_tables import Linear
from tests.tables import fit, make_table

pytestmark = pytest.mark.usefixtures("one_thread")

EIGHT_SCHOOLS = pd.DataFrame(
    {"z": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]}
)


def test_the_eight_schools_agree_with_the_full_bayesian_answer():
    z, variance = EIGHT_SCHOOLS.z.to_numpy(), EIGHT_SCHOOLS.se.to_numpy() ** 2.0
    # Flat priors on the mean and on the effects' sd, as in Rubin (1981).
    total = np.linspace(0, 60, 600)[:, None] ** 2 + variance
    precision, shrinkage = np.sum(1 / total, 1, keepdims=True), variance / total
    mean = np.sum(z / total, 1, keepdims=True) / precision
    weights = np.exp(-np.sum(np.log(total) + (z - mean) ** 2 / total, 1) / 2) / np.sqrt(
        precision[:, 0]
    )
    means = z - shrinkage * (z - mean)
    expected = np.average(means, 0, weights)
    spread = variance * (1 - shrinkage) + shrinkage**2 / precision + (means - expected) ** 2
    sd = np.sqrt(np.average(spread, 0, weights))

    found = ebdask.shrink(EIGHT_SCHOOLS, estimate="z", se="se").to_pandas()
    assert (np.abs(found.posterior_mean - expected) < 0.3 * sd).all()
    assert (found.posterior_sd / sd).between(0.95, 1.3).all()


@pytest.mark.slow
@pytest.mark.parametrize("rows", [3, 7])
@pytest.mark.parametrize("prior_variance", [0.25, 9])
def test_intervals_cover_on_a_few_rows(rows, prior_variance):
    covered = []
    for seed in range(240 // rows):
        task = Linear(0, prior_variance).draw(rows, seed)
        found = ebdask.shrink(task.table, **task.options).to_pandas()
        covered += task.table.truth.between(found.lower, found.upper).tolist()
    assert np.mean(covered) > 0.92


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "draws"), [(15, 40), (50, 12), (150, 4)])
def test_the_default_keeps_up_with_fay_herriot_on_a_line(rows, draws):
    errors = []
    for task in (Linear(1, 1).draw(rows, seed) for seed in range(draws)):
        ours = ebdask.shrink(task.table, **task.options).to_pandas().posterior_mean
        errors.append([task.error(ours), task.error(fay_herriot(task))])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.05 * theirs


def test_a_clear_bend_still_earns_its_place_on_forty_rows():
    table = make_table(40, spread=0.2)
    table[["z", "truth"]] += 10 * table.x2.to_numpy()[:, None] ** 2
    found = [fit(table, learner=name).to_pandas().prior_mean for name in ("auto", "linear")]
    bent, straight = (np.mean((means - table.truth) ** 2) for means in found)
    assert bent < 0.3 * straight


FORMS = {
    "df": {"df": 4},
    "count alone": {"se": None, "count": "n"},
    "binomial": {"estimate": None, "se": None, "successes": "k", "trials": "n"},
    "poisson": {"estimate": None, "se": None, "events": "k", "exposure": "n"},
}
CHOICES = [
    *({"learner": name} for name in ("auto", "xgboost", "knn", "linear", "mean")),
    {"prior": "normal"},
    *({"learner": "auto", "folds": folds} for folds in (2, 100)),
    {"learner": "mean", "folds": 1, "criterion": "reml"},
    {"interval": "robust"},
    *(options | {"learner": "auto"} for options in FORMS.values()),
]


@pytest.mark.parametrize("rows", [3, 4, 6])
@pytest.mark.parametrize("options", CHOICES, ids=str)
def test_every_choice_gives_finite_open_intervals(rows, options):
    table = make_table(rows).assign(n=10 * 2 ** np.arange(rows), k=np.arange(rows) ** 2)
    result = fit(table, **options)
    found = result.to_pandas()
    assert np.isfinite(found.select_dtypes("number")).all(axis=None)
    assert (found.upper - found.lower > found.se / 2).all()
    assert "Rows" in repr(result)


def test_three_rows_make_a_report_and_two_are_refused(tmp_path):
    fit(make_table(3), learner="auto").write(tmp_path / "run")
    assert ebdask.read(tmp_path / "run").select(top=1).count == 1
    with pytest.raises(ebdask.InputError, match="2 usable rows of 2, and at least 3"):
        fit(make_table(2))


def test_metrics_of_three_and_four_rows_are_shrunk_beside_a_large_one():
    table = make_table(67).assign(metric=np.repeat(["large", "four", "three"], [60, 4, 3]))
    assert fit(table, metric="metric").to_pandas().shrinkage.min() > 0
