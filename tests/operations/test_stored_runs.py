"""Runs written by released versions must stay readable, and score as they did."""

import re

import pandas as pd
import pytest

import ebdask
from ebdask.arrays import STORED_CLASSES
from ebdask.store.run_folder import FORMAT_VERSION
from tests.operations.stored_runs import FOLDER

RUNS = sorted(path.parent for path in FOLDER.glob("*/*/run.json"))


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stored_model_reproduces_its_stored_estimates(run):
    stored = ebdask.read(run, allow_pickle=True)
    scored = stored.model.score(run.parent / "input.parquet")
    pd.testing.assert_frame_equal(scored.to_pandas(), stored.to_pandas(), rtol=1e-4, atol=1e-6)


def test_every_stored_class_appears_in_the_current_formats_runs():
    models = FOLDER.glob(f"format-{FORMAT_VERSION}/*/model/model.json")
    found = {name for path in models for name in re.findall(r'"class": "(\w+)"', path.read_text())}
    assert found == set(STORED_CLASSES)


def test_a_pickled_regressor_needs_consent():
    with pytest.raises(ebdask.InputError, match="allow_pickle"):
        _ = ebdask.read(FOLDER / "format-1/custom").model
