"""What holds for every structure: with any learner, any order of the rows, and on a cluster."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.linear_model import Ridge

import ebdask
from ebdask.answers.posteriors import posteriors_of
from ebdask.model.priors.mixture import moments
from ebdask.model.structure.patterns.cells import Cells
from ebdask.model.structure.patterns.mixture import as_priors
from ebdask.model.structure.patterns.solver import Solution
from pipelines.benchmarks import pattern_worlds, unit_worlds
from pipelines.benchmarks.experiment_worlds import as_comparisons
from tests.experiments import BESIDE, both_table, fit_both, fit_metrics, metrics_table

NO_SE = {"estimate": None, "se": None}


def with_counts(table, seed=0):
    random, level = np.random.default_rng(seed), table.z / 10.0 ** table.metric.str[1:].astype(int)
    users = np.rint(3000 / table.se.groupby(table.id).transform("first") ** 2).astype(int)
    sd = table.se * np.sqrt(random.chisquare(4, len(table)))
    return table.assign(users=users, hits=random.binomial(users, level / 200), sd=sd)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"learner": learner}
            for learner in ("auto", "xgboost", "linear", "knn", "mean", Ridge())
        ),
        {"learner": "auto", "lift": "relative"},
        {"learner": "auto", "lift": "relative", "se": None, "sd": "sd", "count": 4},
        {"learner": "auto", "successes": "hits", "trials": "users"} | NO_SE,
        {"learner": "auto", "events": "hits", "exposure": "users", "lift": "relative"} | NO_SE,
        {"learner": "auto", "control_arm": None, "group": ()},
    ],
    ids=str,
)
def test_prior_means_ignore_every_estimate_of_their_own_fold(options):
    """Of any arm, the control included, and of any metric."""
    table, options = with_counts(both_table(90, effect_sds=(0.6, 1))), options | {"folds": 3}
    before = fit_both(table, **options).to_pandas()
    inside, is_arm = before.fold == 2, before.status != "control"
    spoiled = table.assign(
        z=table.z * (1.3 + table.arm / 50), hits=table.hits + 40 * table.arm + 100
    )
    after = fit_both(table.mask(inside, spoiled, axis=0), **options).to_pandas()
    assert (after.estimate != before.estimate)[inside & is_arm].all()
    assert after.prior_mean[inside].tolist() == before.prior_mean[inside].tolist()
    assert (after.prior_mean != before.prior_mean)[~inside & is_arm].mean() > 0.5


def assert_same_rows(found, expected):
    keys = ["id", "metric"]
    found, expected = (frame.sort_values(keys, ignore_index=True) for frame in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-6, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "table", "options"),
    [
        (fit_both, both_table(400), {}),
        (
            fit_both,
            both_table(400, shape="t3"),
            {"noise_correlation": "estimate", "prior": "heavy_tailed"},
        ),
        (fit_both, both_table(10, arms=(30, 60)), {"lift": "relative", "max_train_rows": 200}),
        (fit_both, as_comparisons(both_table(400)), BESIDE | {"noise_correlation": None}),
        (fit_metrics, metrics_table(400), {"noise_correlation": 0.4}),
    ],
)
def test_rows_in_any_order_and_partitions_get_the_same_answers(fit, table, options):
    expected = fit(table, **options)
    mixed = table.sample(frac=1, random_state=0, ignore_index=True)
    for data in (table.reset_index(drop=True), mixed):
        frame = dd.from_pandas(data, npartitions=7)
        result = fit(dd.concat([frame, frame[frame.id < 0].repartition(npartitions=1)]), **options)
        found = result.to_pandas()
        assert found.id.tolist() == data.id.tolist()
        assert_same_rows(found, expected.to_pandas())
        ours, theirs = (r.select(top=50, metric="m0") for r in (result, expected))
        assert ours.corrected_upper == pytest.approx(theirs.corrected_upper, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"learner": "xgboost", "folds": 2}])
def test_a_cluster_gives_the_same_answers(options, request):
    table = both_table(200).sample(frac=1, random_state=0, ignore_index=True)
    expected = fit_both(table, **options)
    local, chosen = expected.to_pandas(), expected.select(top=30, metric="m1")
    request.getfixturevalue("client")
    result = fit_both(dd.from_pandas(table, npartitions=5), **options)
    assert_same_rows(result.to_pandas(), local)
    assert result.select(top=30, metric="m1").corrected_lower == pytest.approx(
        chosen.corrected_lower, rel=1e-4
    )


@pytest.mark.slow
def test_each_metric_may_train_across_the_workers(client):
    result = fit_both(
        both_table(200, effect_sds=(0.6, 1)), learner="xgboost", folds=2, training="distributed"
    )
    assert result.summary["training_workers"] == 2


PANEL, WINDOWS = (unit_worlds.units(150, 0, drift=0.3, shock=0.1, window=w) for w in (1, 4))
UNITS = unit_worlds.OPTIONS | {"time": "time", "covariates": "x"}
RATES = PANEL.assign(hits=np.random.default_rng(0).binomial(10, 1 / (1 + np.exp(-PANEL.truth))))
PATTERNS = pattern_worlds.draw(pattern_worlds.WORLDS["block"], 600, 0, noise_correlation=0.4)


def given_priors(model, table):
    """Each row's prior mean and variance, once its block has informed it."""
    found = []
    for chunk in posteriors_of(model.score(table)._run).chunks.collect():
        for _, _, posterior in model._model.posteriors(chunk):
            log_weights, means, variances = posterior.prior.components(posterior.rows)
            found.append(moments(np.exp(log_weights), means, variances))
    return np.hstack(found)


@pytest.mark.parametrize(
    ("table", "options", "column"),
    [
        (PANEL, UNITS, "z"),
        (unit_worlds.units(300, 0, shape="sparse"), UNITS, "z"),
        (RATES, UNITS | NO_SE | {"successes": "hits", "trials": 10}, "hits"),
        (WINDOWS, UNITS | {"window": 4}, "z"),
    ],
    ids=["a panel", "null units", "rates", "windows"],
)
def test_no_rows_own_noise_reaches_the_prior_that_its_unit_gives_it(table, options, column):
    """The noise of one period is moved, and with it the share of it that its neighbours have."""
    model, window = ebdask.shrink(table, **options).model, options.get("window", 1)
    share = (1 - (table.time - 2005).abs() / window).clip(0)
    moved = table[column] + share * (2 if column == "z" else 10 - 2 * table[column])
    before, after = (given_priors(model, rows) for rows in (table, table.assign(**{column: moved})))
    assert after[:, share == 1] == pytest.approx(before[:, share == 1], abs=1e-3, rel=1e-3)
    assert np.abs(after - before)[0, table.time == 2006].mean() > 0.01


def test_no_rows_own_noise_reaches_the_prior_that_a_pattern_gives_it():
    """Under each pattern. The mixture is then merged into a few normals, with exact moments."""
    mixture = ebdask.shrink(PATTERNS, **pattern_worlds.OPTIONS | {"noise_correlation": 0.4})
    mixture = mixture.model._model.structure.mixture
    estimates, blank = PATTERNS.z.to_numpy().reshape(-1, 5).T, np.zeros(600, int)
    found = []
    for z in (estimates, estimates + 1.5 * mixture.noise.covariance[:, :1]):
        cells = Cells(blank, blank, np.ones_like(z), z, np.ones_like(z), 0 * z, None, (False,) * 5)
        solutions = [Solution(cells, each, mixture.noise) for each in mixture.components(0)]
        means, variances = np.array([each.moments() for each in solutions])[:, :, 0].swapaxes(0, 1)
        weights = softmax([each.log_likelihood for each in solutions], axis=0)
        logs, *others = as_priors(weights, means, variances, z[0], np.ones(600))
        found.append(
            np.delete([np.exp(logs), *others], 1, axis=1)
        )  # The broad one is all but flat.
    assert found[1] == pytest.approx(found[0], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["rates", "windows"])
def test_in_a_fit_too_the_given_prior_is_unrelated_to_the_rows_noise(form):
    """The fit's few parameters come from all rows, and may bring a trace of it."""
    table = unit_worlds.units(4000, 0, drift=0.3, window=4 if form == "windows" else 1)
    options, noise = UNITS | {"window": 4}, table.z - table.truth
    if form == "rates":
        rate = 1 / (1 + np.exp(-table.truth))
        table["hits"] = np.random.default_rng(0).binomial(10, rate)
        options, noise = UNITS | NO_SE | {"successes": "hits", "trials": 10}, table.hits / 10 - rate
    mean, _ = given_priors(ebdask.shrink(table, **options).model, table)
    assert abs(np.corrcoef(mean, noise)[0, 1]) < 0.02


@pytest.mark.parametrize("learner", ["auto", "xgboost"])
def test_with_units_prior_means_still_ignore_their_own_fold(learner):
    before = ebdask.shrink(PANEL, **UNITS, learner=learner).to_pandas()
    inside = before.fold == 2
    after = ebdask.shrink(PANEL.assign(z=PANEL.z + inside), **UNITS, learner=learner).to_pandas()
    assert after.prior_mean[inside].tolist() == before.prior_mean[inside].tolist()
    assert (after.prior_mean != before.prior_mean)[~inside].all()
