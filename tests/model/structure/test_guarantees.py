"""What holds with arms and metrics for any learner, any order of the rows, and on a cluster."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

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
