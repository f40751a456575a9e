from typing import ClassVar

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import ebdask
from ebdask.model.means import auto
from ebdask.model.means.booster import Booster
from ebdask.model.means.trees import TreeData, TreeSpec, train
from pipelines import tasks
from pipelines.benchmarks import peers
from tests.tables import error, fit, make_table, shrunk


def miss(found, table):
    """The prior means' squared distance from the true ones."""
    return np.mean((found.prior_mean - table["mean"]) ** 2)


@pytest.mark.parametrize(("criterion", "published"), [("reml", 0.01855), ("ml", 0.01552)])
def test_milk_matches_the_published_fay_herriot_fit(data_folder, criterion, published):
    folder = data_folder / "small-area"
    options = {"estimate": "yi", "se": "SD", "covariates": "MajorArea", "categorical": "MajorArea"}
    result = ebdask.shrink(
        folder / "milk.csv", **options, learner="linear", folds=1, criterion=criterion
    )
    reference = pd.read_csv(folder / "milk_reference.csv")[f"eblup_{criterion.upper()}"]
    assert result.summary["folds"][0]["prior_variance"] == pytest.approx(published, abs=1e-5)
    np.testing.assert_allclose(result.to_pandas().posterior_mean, reference, atol=1e-5)


def test_linear_in_sample_matches_an_independent_fit():
    table = make_table(60_000)
    expected = peers.fay_herriot(tasks.Task(table, ["x1", "x2", "x3", "xlevel"], np.abs))
    np.testing.assert_allclose(
        shrunk(table, folds=1, criterion="reml").posterior_mean, expected, atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(("learner", "share"), [("auto", 0.1), ("xgboost", 0.5), ("knn", 0.5)])
def test_flexible_learners_find_the_bend_that_a_line_misses(learner, share):
    table = make_table(4000)
    assert miss(shrunk(table, learner=learner), table) < share * miss(shrunk(table), table)


def test_the_default_halves_the_authors_regret_on_friedmans_function():
    task = tasks.friedman(725, 0, seed=0)
    assert (
        task.error(ebdask.shrink(task.table, **task.options).to_pandas().posterior_mean)
        < 1.7061 / 2
    )


@pytest.mark.parametrize("stacked_rows", [0, 10**6], ids=["large tables", "small tables"])
def test_crossed_levels_act_as_random_effects(stacked_rows, monkeypatch):
    monkeypatch.setattr(auto, "STACKED_ROWS", stacked_rows)
    table, random = make_table(6000, spread=0.3), np.random.default_rng(1)
    for name, count in (("xauthor", 300), ("xshop", 200)):
        level = random.integers(count, size=6000)
        table[name] = level.astype(str)
        table[["z", "truth", "mean"]] += random.normal(0, 1, count)[level, None]
    # From n training rows with noise near 1.25, a level's effect is uncertain by 1.25/(n + 1.25).
    assert miss(shrunk(table, learner="auto"), table) < 1.35 * (1.25 / 17.25 + 1.25 / 25.25)


def test_large_tables_get_trees_for_thresholds_and_interactions(monkeypatch):
    monkeypatch.setattr(auto, "STACKED_ROWS", 0)
    table = make_table(40_000)
    mean = 4 * ((table.x1 > 0.2) ^ (table.x2 > -0.3)) * (table.xlevel != "b")
    table = table.assign(z=table.z - table["mean"] + mean, mean=mean)
    assert miss(shrunk(table, learner="auto"), table) < 0.03 * mean.var()


def test_the_noise_level_is_a_covariate_when_it_is_safe():
    table = make_table(1000)
    table[["z", "truth", "mean"]] -= 5 * table.se.to_numpy()[:, None]
    assert miss(shrunk(table, learner="auto"), table) < 0.1 * np.var(5 * table.se)


def test_dates_booleans_and_missing_values_carry_their_information():
    table = make_table(2000)
    table["xday"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        (table.pop("x1") * 300).round(), "D"
    )
    table["xis_c"] = table.xlevel == "c"
    table["x3"] = table.x3.mask(table.pop("xlevel") == "b")
    assert miss(shrunk(table, learner="auto"), table) < 0.05


class Spy(BaseEstimator):
    seen: ClassVar[list] = []

    def fit(self, features, estimate, sample_weight=None):
        self.seen.append((features, estimate, sample_weight))
        self.mean_ = np.mean(estimate)
        return self

    def predict(self, features):
        return np.full(len(features), self.mean_)


def test_a_regressor_is_cloned_and_gets_named_columns_and_weights():
    table, spy = make_table(), Spy()
    found = shrunk(table, learner=spy)
    assert not hasattr(spy, "mean_")
    assert sorted(len(seen[1]) for seen in Spy.seen) == sorted(400 - found.fold.value_counts())
    features, estimate, weight = Spy.seen[0]
    given = table.set_index("z").loc[estimate]
    assert features.to_dict("list") == given[["x1", "x2", "x3", "xlevel"]].to_dict("list")
    assert np.corrcoef(1 / weight, given.se**2)[0, 1] == pytest.approx(1)


def test_a_pipeline_matches_the_linear_learner_and_needs_consent_to_load(tmp_path):
    table = make_table()
    encode = make_column_transformer((OneHotEncoder(), ["xlevel"]), remainder="passthrough")
    result = fit(
        table, learner=make_pipeline(encode, Ridge()), learner_params={"ridge__alpha": 1e-6}
    )
    np.testing.assert_allclose(result.to_pandas().prior_mean, shrunk(table).prior_mean, atol=0.06)
    result.write(tmp_path / "run")
    with pytest.raises(ebdask.EbdaskError, match="allow_pickle"):
        ebdask.read(tmp_path / "run").model.score(table)
    scored = ebdask.read(tmp_path / "run", allow_pickle=True).model.score(table)
    pd.testing.assert_frame_equal(scored.to_pandas(), result.to_pandas())


def test_a_regressor_can_be_named():
    options = {"learner": "sklearn.dummy:DummyRegressor", "covariates": "x1"}
    found = shrunk(make_table(), **options, learner_params={"strategy": "constant", "constant": 7})
    assert set(found.prior_mean) == {7}


def test_a_dask_ml_estimator_trains_on_every_partition():
    from dask_ml.wrappers import Incremental

    table = make_table(8000)
    learner = Incremental(SGDRegressor(random_state=0), random_state=0)
    result = fit(dd.from_pandas(table, 4), learner=learner, covariates="x1", max_train_rows=500)
    found = result.to_pandas()
    trained = result.model._model.metrics[""].means.predictors[0].regressor.value.estimator_
    assert trained.t_ - 1 == (found.fold != 0).sum()
    assert error(found, table) < 1.03 * error(shrunk(table, covariates="x1"), table)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"learner": Ridge()}, "Ridge failed to fit"),
        ({"learner": Ridge(), "covariates": []}, "needs covariates"),
        ({"learner": "no.such:Thing"}, "Cannot build"),
        ({"learner": "xgboost", "learner_params": {"max_depth": "deep"}}, "refused"),
        ({"learner": "knn", "learner_params": {"neighbours": 3}}, "one parameter"),
    ],
)
def test_an_unusable_learner_is_explained(options, words):
    with pytest.raises(ebdask.InputError, match=words):
        fit(make_table(), **options)


def test_trees_can_split_on_a_flag_that_the_first_rows_lack():
    flag = (np.arange(20_000) >= 19_980).astype(np.float32)
    data = TreeData(10 * flag, np.ones(20_000), flag[None], np.zeros(20_000, bool))
    spec = TreeSpec({"max_bin": 64, "nthread": 1, "base_score": 0.0}, 30, ("q",))
    assert Booster(train(data, spec)).predict(flag[None, -1:]) == pytest.approx([10], abs=0.1)
