import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ebdask
from ebdask.engine.executor import ClusterEngine
from pipelines import tasks
from pipelines.benchmarks import peers
from pipelines.benchmarks.noise_worlds import NOISE_WORLDS
from tests.tables import make_table, shrunk

TASKS = {
    "crime": lambda data: tasks.crime(data, 200, seed=0),
    "movielens": lambda data: tasks.movielens(data / "movielens-small", 0.2, seed=0),
    "upworthy": lambda data: tasks.upworthy(data, seed=0),
}


@pytest.mark.parametrize("name", TASKS)
def test_both_workers_train_on_the_public_tasks(client, data_folder, name):
    task = TASKS[name](data_folder)
    result = ebdask.shrink(task.table, **task.options, training="distributed")
    assert (result.summary["training"], result.summary["training_workers"]) == ("distributed", 2)
    assert task.error(result.to_pandas().posterior_mean) < task.error(peers.fay_herriot(task))


def test_a_cluster_gives_the_numbers_of_one_process(request):
    table = make_table(500)
    expected = shrunk(table, learner="auto")
    request.getfixturevalue("client")
    pd.testing.assert_frame_equal(shrunk(table, learner="auto"), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["`df` = 4", "`events`, 5 expected", "`count` alone"])
def test_every_family_of_noise_runs_on_a_cluster(request, name):
    world = NOISE_WORLDS[name](600, 0)
    options = world.options | {"id": "id", "learner": "linear", "missing": -999}
    expected = ebdask.shrink(world.table, **options).to_pandas()
    request.getfixturevalue("client")
    found = ebdask.shrink(dd.from_pandas(world.table, 3), **options).to_pandas()
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_no_column_reaches_the_client(client, tmp_path, monkeypatch):
    received, compute = [], ClusterEngine.compute

    def measuring(engine, tasks):
        results = compute(engine, tasks)
        received.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(ClusterEngine, "compute", measuring)
    make_table(600_000).to_parquet(tmp_path / "t.parquet", row_group_size=100_000)
    options = {"id": "id", "estimate": "z", "se": "se", "covariates": "x*", "learner": "linear"}
    ebdask.shrink(tmp_path / "t.parquet", **options).write(tmp_path / "run")
    assert 0 < sum(received) < 600_000 * np.float32().nbytes
