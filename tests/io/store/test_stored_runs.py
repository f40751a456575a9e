"""Runs written by released versions must stay readable, and score as they did."""

import json
import re
from dataclasses import fields

import pandas as pd
import pytest

import ebdask
from ebdask.base.summary import FORMAT_VERSION
from ebdask.io.store.migrations import STEPS
from ebdask.io.store.schema import RECORDS
from ebdask.options.noise import FAMILIES
from tests.io.store.stored_runs import FOLDER

RUNS = sorted(path.parent for path in FOLDER.glob("*/*/run.json"))
each_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")


def assert_as_stored(found, run):
    """Formats 1 and 2 were written before there was a `prob_below`."""
    added = ["prob_below"] * (run.parent.name in ("format-1", "format-2"))
    stored = ebdask.read(run).to_pandas()
    pd.testing.assert_frame_equal(found.drop(columns=added), stored, rtol=1e-4, atol=1e-6)


def assert_scores_as_stored(model, run):
    scored, stored = model.score(run.parent / "input.parquet"), ebdask.read(run)
    assert_as_stored(scored.to_pandas(), run)
    ours, theirs = (r.summary.get("metrics", {"": r.summary}) for r in (scored, stored))
    for name, own in theirs.items():
        for method, risk in own["risk"].items():
            expected = risk if risk["value"] is None else pytest.approx(risk, rel=1e-4)
            assert ours[name]["risk"][method] == expected


@each_run
def test_a_stored_model_reproduces_its_stored_estimates(run):
    stored = ebdask.read(run, allow_pickle=True)
    assert stored.summary == json.loads((run / "run.json").read_text())
    assert_scores_as_stored(stored.model, run)


@each_run
def test_it_does_so_with_the_kernels_that_long_tables_use(run, monkeypatch):
    for module in ("hashing", "means.booster", "numerics.smooth", "posterior.distribution"):
        monkeypatch.setattr(f"ebdask.model.{module}.COMPILED_ROWS", 1)
    monkeypatch.setattr("ebdask.model.noise.precision_grid.COMPILED_NORMALS", 1)
    assert_scores_as_stored(ebdask.read(run, allow_pickle=True).model, run)


@each_run
def test_a_stored_run_is_written_again_in_the_current_format(run, tmp_path, monkeypatch):
    monkeypatch.setattr("ebdask.report.page.render_page", lambda *_: "")
    ebdask.read(run, allow_pickle=True).write(tmp_path / "again")
    again = ebdask.read(tmp_path / "again", allow_pickle=True)
    assert again.summary["format_version"] == FORMAT_VERSION
    assert_scores_as_stored(again.model, run)


def test_every_format_has_runs_and_every_older_one_a_migration():
    versions = range(1, FORMAT_VERSION + 1)
    assert {run.parent.name for run in RUNS} == {f"format-{version}" for version in versions}
    assert list(STEPS) == list(versions)[:-1]


def test_the_current_formats_runs_hold_every_record_and_family_of_noise():
    paths = FOLDER.glob(f"format-{FORMAT_VERSION}/*/model/model.json")
    models = " ".join(path.read_text() for path in paths)
    assert set(re.findall(r'"class": "(\w+)"', models)) == set(RECORDS)
    assert set(re.findall(r'"family": "(\w+)"', models)) == FAMILIES


@pytest.mark.parametrize("record", RECORDS.values(), ids=RECORDS)
def test_the_schema_leaves_out_no_attribute(record):
    assert sorted(record.fields.values()) == sorted(field.name for field in fields(record.kind))


def test_a_pickled_regressor_needs_consent():
    with pytest.raises(ebdask.InputError, match="allow_pickle"):
        _ = ebdask.read(FOLDER / "format-1/custom").model
