"""Each correction with the rest of the product: folds, learners, priors, metrics and clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from sklearn.linear_model import Ridge

import ebdask
from ebdask.model.means import auto
from pipelines.benchmarks.distorted_worlds import WORLDS, judged
from tests.answers.test_posteriors import assert_rebuilds_its_output

#: A world for each, and a way to change its estimates that the correction still accepts.
SPOILED = {
    "a design effect of 4, estimated": lambda t: t.assign(z=5 * t.se * np.sign(t.z)),
    "abs(z) > 1.96, with a covariate": lambda t: t.assign(z=-2 * t.z),
    "events of 1 to 9 withheld": lambda t: t.assign(events="12"),
    "skewed means, with sizes": lambda t: t.assign(z=3 * t.z + 1),
}
each_correction = pytest.mark.parametrize("name", SPOILED)


def drawn(name, rows=400, seed=0):
    return WORLDS[name][0](rows, np.random.default_rng(seed))


@each_correction
@pytest.mark.parametrize("learner", ["linear", pytest.param("auto", marks=pytest.mark.slow)])
def test_prior_means_ignore_their_own_fold(name, learner):
    world = drawn(name)
    before = world.run(learner=learner, prior="normal").to_pandas()
    inside = before.fold == 2
    spoiled = replace(world, table=world.table.mask(inside, SPOILED[name](world.table), axis=0))
    after = spoiled.run(learner=learner, prior="normal").to_pandas()
    assert after.prior_mean[inside].tolist() == before.prior_mean[inside].tolist()
    assert (after.prior_mean != before.prior_mean)[~inside].all()


@pytest.mark.slow
@each_correction
def test_every_learner_and_prior_gets_it(name, monkeypatch):
    world = drawn(name, 500)
    world.table["shop"] = (world.table.index % 40).astype(str)
    uncorrected = judged(world.run(is_corrected=False, folds=1, learner="linear"))["error"]
    learners = [{"learner": each, "prior": "normal"} for each in ("xgboost", "knn", Ridge())]
    priors = ("varying", "heavy_tailed", "sparse", "nonparametric")
    chain = {"covariates": ["x", "shop"], "prior": "normal"}
    monkeypatch.setattr(auto, "STACKED_ROWS", 0)
    for options in [*learners, chain, *({"prior": each, "learner": "linear"} for each in priors)]:
        found = judged(world.run(**options))
        # A prior of several components takes skewed noise for effects, and is withdrawn.
        assert found["trusted"] == (
            "skewed" not in name or options["prior"] in ("normal", "varying")
        )
        if found["trusted"]:
            assert found["covered"] > 0.88 * found["rows"], options
            assert found["error"] < uncorrected, options


@each_correction
def test_a_metric_has_what_it_has_alone_and_is_stored_whole(name, tmp_path):
    world, options = drawn(name), {"learner": "linear", "id": "id", "prior": "normal"}
    alone = replace(world, table=world.table.rename_axis("id").reset_index())
    other = drawn(name, seed=1).table.rename_axis("id").reset_index()
    table = pd.concat([alone.table.assign(metric="a"), other.assign(metric="b")], ignore_index=True)
    result = replace(world, table=table).run(metric="metric", **options)
    found = result.to_pandas()
    expected = alone.run(**options).to_pandas()
    pd.testing.assert_frame_equal(found.drop(columns="metric")[:400], expected, rtol=1e-6)
    result.write(tmp_path / "run")
    stored = ebdask.read(tmp_path / "run")
    assert_rebuilds_its_output(stored)
    pd.testing.assert_frame_equal(stored.model.predict(table), found, rtol=1e-6)
    assert stored.select(top=5, metric="b").count == 5
    forecast = stored.model.score(table[["id", "metric", "x"]]).to_pandas()
    assert forecast.status.eq("prior_only").all()
    assert np.isfinite(forecast.loc[:, "posterior_mean":"upper"]).all(axis=None)


@pytest.mark.slow
def test_a_cluster_gives_the_same():
    worlds = [drawn(name) for name in (*SPOILED, "a tenth of tests lose users")]
    expected = [world.run(learner="linear").to_pandas() for world in worlds]
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        for world, each in zip(worlds, expected, strict=True):
            pd.testing.assert_frame_equal(world.run(learner="linear").to_pandas(), each, rtol=1e-4)
