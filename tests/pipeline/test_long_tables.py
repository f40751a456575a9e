"""Two models that share the folds, at a hundredth of the sizes at which they do."""

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ebdask
from ebdask.base.errors import ClusterError
from ebdask.engine import boosting
from ebdask.engine.executor import ClusterEngine, WorkLostError
from ebdask.engine.partitions import task
from ebdask.model.means import auto
from ebdask.pipeline import sample
from tests.pipeline.test_guarantees import spoil_estimates, with_shops
from tests.tables import error, fit, make_table, shrunk

ROWS = 20_000


@pytest.fixture(autouse=True)
def _smaller_samples(monkeypatch):
    monkeypatch.setattr(auto, "STACKED_ROWS", 0)
    monkeypatch.setattr(sample, "PILOT_ROWS", 4000)
    monkeypatch.setattr(boosting, "DISTRIBUTED_ROWS", 3000)


def needing_trees(rows=ROWS):
    table = make_table(rows)
    step = 4 * ((table.x1 > 0.3) & (table.x2 > 0) & (table.xlevel != "b"))
    return table.assign(z=table.z + step, truth=table.truth + step)


@pytest.mark.parametrize(
    ("rows", "options", "cap", "models"),
    [
        (ROWS, {}, 8000, 2),
        (ROWS, {"folds": 4}, 6000, 2),
        (7000, {}, 4000, 5),
        (ROWS, {"max_train_rows": 8000}, 8000, 5),
    ],
)
def test_two_models_serve_only_where_rows_are_plentiful(rows, options, cap, models):
    table = needing_trees(rows)
    result = fit(table, learner="auto", **options)
    assert result.summary["training_sample"]["cap"] == cap
    one_row = table.assign(x1=0.5, x2=0.5, xlevel="a", x3=0.0, se=1.0).head(200)
    assert result.model.predict(one_row).prior_mean.round(4).nunique() == models
    found = result.to_pandas()
    assert found.fold.tolist() == shrunk(table, folds=options.get("folds", 5)).fold.tolist()
    own = shrunk(table, learner="auto", **options | {"max_train_rows": 4000})
    assert error(found, table) < 1.02 * error(own, table)


@pytest.mark.parametrize("fold", [2, 3])
@pytest.mark.parametrize(
    "options", [{"learner": "auto"}, {"learner": "xgboost", "learner_params": {"n_estimators": 9}}]
)
def test_shared_models_ignore_the_folds_that_they_serve(fold, options):
    table = with_shops(needing_trees(), 300).assign(xregion=lambda t: (t.id % 20).astype(str))
    before = shrunk(table, **options)
    inside = before.fold == fold
    after = shrunk(table.mask(inside, spoil_estimates(table), axis=0), **options)
    assert after.prior_mean[inside].tolist() == before.prior_mean[inside].tolist()
    assert (after.prior_mean != before.prior_mean)[before.fold % 2 != fold % 2].mean() > 0.9


def test_a_folds_level_effects_still_use_all_the_other_folds():
    table = with_shops(make_table(ROWS), 2500)
    shared, own = (
        error(shrunk(table, learner="auto", max_train_rows=cap), table) for cap in (None, 4000)
    )
    assert shared == pytest.approx(own, rel=0.01)


def test_the_order_of_the_rows_does_not_matter():
    table = needing_trees()
    first, second = (
        shrunk(t, learner="auto") for t in (table, table.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(second.sort_values("id").prior_mean, first.prior_mean, atol=1e-4)


@pytest.fixture
def growing():
    """A cluster of one worker, to which a test adds more."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


def grow(client, workers):
    client.cluster.scale(workers)
    client.wait_for_workers(workers, timeout=60)


@pytest.mark.slow
def test_workers_that_join_in_time_train_together_unless_that_fails(growing, monkeypatch, caplog):
    table, boost = needing_trees(), boosting.Trainer.boost

    def trained(table):
        result = fit(table, learner="auto")
        assert error(result.to_pandas(), table) < 0.9 * error(shrunk(table), table)
        return result.summary["training"], result.summary["training_workers"]

    def late(trainer, jobs):
        grow(growing, 3)
        return boost(trainer, jobs)

    async def lost(*_):
        raise WorkLostError("No route.")

    assert trained(table) == ("local", 1)
    monkeypatch.setattr(boosting.Trainer, "boost", late)
    assert trained(table) == ("distributed", 3)
    with monkeypatch.context() as over_tls:
        over_tls.setattr(ClusterEngine, "is_encrypted", True)
        assert trained(table) == ("local", 1)
    monkeypatch.setattr(boosting, "_attempt", lost)
    assert trained(table) == ("local", 1)
    assert "Each model is now trained on one worker" in caplog.text


@pytest.mark.slow
def test_a_late_worker_with_another_version_is_named(growing):
    def claim():
        ebdask.__version__ = "0.0.1"

    engine, early = ClusterEngine(growing, 60), set(growing.nthreads())
    assert engine.compute([task(abs, -1)]) == [1]
    grow(growing, 2)
    [late] = set(growing.nthreads()) - early
    growing.run(claim, workers=[late])
    with pytest.raises(ClusterError, match=f"worker {late} has ebdask 0.0.1"):
        engine.compute([task(abs, -1)])
