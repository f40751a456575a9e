"""A model without a job: `load_model` and `predict`, against `score`."""

import subprocess
import sys
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.linear_model import Ridge

import ebdask
from tests.experiments import both_table, fit_both
from tests.harness import succeed
from tests.io.store.stored_runs import FOLDER
from tests.io.store.test_stored_runs import RUNS, assert_as_stored
from tests.tables import fit, make_table


def assert_predicts_as_it_scores(model, table):
    expected = model.score(table).to_pandas()
    pd.testing.assert_frame_equal(model.predict(table), expected, rtol=1e-6)


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_every_stored_model_predicts_its_stored_estimates(run):
    model = ebdask.load_model(run, allow_pickle=True)
    found = model.predict(pq.read_table(run.parent / "input.parquet"))
    assert_as_stored(found, run)


@pytest.fixture(scope="module")
def model():
    return fit(make_table(), keep="truth", missing=[-999]).model


NEW = make_table(40, seed=1)


@pytest.mark.parametrize(
    "table",
    [
        NEW[:1],
        NEW[:0],
        NEW.set_axis(list("ab" * 20)),
        NEW.set_index("id"),
        NEW.rename(columns=str.upper),
        NEW.drop(columns=["z", "se", "truth"]),
        NEW.assign(z=NEW.z.mask(NEW.id < 5, -999), se=NEW.se.mask(NEW.id > 35, 0)),
        NEW.assign(xlevel="new", truth=pd.array([None, 1] * 20, "Int8")),
        NEW.astype({"xlevel": "category", "id": "uint16", "z": str}),
        pa.table(NEW.assign(truth=pd.array([None, 1] * 20, "Int8"))),
        pl.from_pandas(NEW),
    ],
)
def test_a_prediction_is_the_scorings_table(model, table):
    assert_predicts_as_it_scores(model, table)


def test_with_a_structs_fields():
    table = make_table()
    table["site"] = [{"x": x} for x in table.x1]
    assert_predicts_as_it_scores(fit(table, covariates="site.x", id=[]).model, table[:9])


def test_arms_and_metrics_inform_each_other_within_a_call():
    model, new = fit_both(both_table(150)).model, both_table(20, seed=1)
    odd = new.assign(metric=new.metric.replace("m2", "new")).sample(frac=0.9, random_state=0)
    for table in (new, odd, new[new.arm == 0]):
        assert_predicts_as_it_scores(model, table)
    one_metric = new[new.metric == "m0"]
    together = model.predict(new).loc[one_metric.index].query("status == 'ok'")
    alone = model.predict(one_metric).query("status == 'ok'")
    assert (together.posterior_sd < alone.posterior_sd).all()


@pytest.mark.parametrize(
    ("table", "says"),
    [
        (NEW.drop(columns="x1"), "No column 'x1'"),
        (NEW.assign(se=-1.0), "40 negative values"),
        (NEW.assign(x1=[[1, 2]] * 40), "nested type"),
        ("table.parquet", "use `score`"),
        (NEW.z, "from a Series"),
        (dd.from_pandas(NEW), "use `score`"),
    ],
    ids=["column", "value", "type", "file", "series", "dask"],
)
def test_bad_input_is_refused(model, table, says):
    with pytest.raises(ebdask.InputError, match=says):
        model.predict(table)


def test_it_works_in_the_callers_thread_and_leaves_the_frame_alone(monkeypatch):
    model, threads, table = (
        fit(make_table(), learner=Ridge(), covariates="x1").model,
        set(),
        NEW.copy(),
    )

    def predict(self, frame):
        threads.add(threading.get_ident())
        return np.zeros(len(frame))

    monkeypatch.setattr(Ridge, "predict", predict)
    assert (model.predict(table).prior_mean == 0).all()
    assert threads == {threading.get_ident()}
    pd.testing.assert_frame_equal(table, NEW)


def test_a_fresh_process_never_imports_dask():
    runs = [str(run) for run in RUNS if run.name in ("auto", "custom", "experiments", "lists")]
    program = f"""
import sys, ebdask, pandas
for run in {runs!r}:
    table = pandas.read_parquet(run + "/../input.parquet")
    assert len(ebdask.load_model(run, allow_pickle=True).predict(table)) == len(table)
print(sorted({{name.split(".")[0] for name in sys.modules}} & {{"dask", "distributed", "xgboost"}}))
"""
    found = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (found.returncode, found.stdout) == (0, "['xgboost']\n"), found.stderr


def test_a_lakes_model_is_that_of_its_published_run(job):
    succeed("refresh", job)
    found = ebdask.load_model(job.parent / "out").predict(pd.read_parquet(job.parent / "in"))
    pd.testing.assert_frame_equal(found, ebdask.read(job.parent / "out").to_pandas())


def test_it_is_loaded_from_s3_without_fetching_the_estimates(s3_server, bucket, storage):
    result = fit(make_table())
    result.write(f"{bucket}/run", storage_options=storage)
    s3_server.requests.clear()
    model = ebdask.load_model(f"{bucket}/run", storage_options=storage)
    assert [r.path for r in s3_server.requests if "/estimates/part" in r.path] == []
    pd.testing.assert_frame_equal(model.predict(NEW), result.model.predict(NEW))


def test_loading_needs_a_run_and_for_a_pickle_consent(tmp_path):
    with pytest.raises(ebdask.InputError, match="no run at"):
        ebdask.load_model(tmp_path)
    with pytest.raises(ebdask.InputError, match="allow_pickle"):
        ebdask.load_model(FOLDER / "format-2/custom")
