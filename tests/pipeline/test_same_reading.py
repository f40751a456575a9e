"""One table gives one answer, in whatever form it comes and whether it is fitted or scored."""

import unicodedata
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import ebdask
from ebdask.base.arrow.missing import is_listed
from tests.io.store.stored_runs import FOLDER
from tests.tables import codes, fit, make_table, message, shrunk

TREES = HistGradientBoostingRegressor(max_iter=5)


def with_codes(table, value):
    return table.assign(
        z=table.z.mask(table.id < 9, value), x1=table.x1.mask(table.id > 380, value)
    )


def saved(table, path, **options):
    getattr(table, f"to_{path.suffix[1:]}")(path, index=False, **options)
    return path


@pytest.mark.parametrize("missing", [-999, "-999", -999.0, ["NONE", "-9.99e2"]])
@pytest.mark.parametrize("form", ["frame", "dask", "arrow", "csv", "parquet"])
def test_missing_applies_to_every_form(form, missing, tmp_path):
    table = with_codes(make_table(), -999.0)
    forms = {"frame": lambda t: t, "dask": lambda t: dd.from_pandas(t, 3), "arrow": pa.table}
    data = forms.get(form, lambda t: saved(t, tmp_path / f"t.{form}"))(table)
    expected = shrunk(with_codes(make_table(), np.nan))
    pd.testing.assert_frame_equal(shrunk(data, missing=missing), expected, atol=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        pa.array([-999, 5], pa.int16()),
        pa.array([-9.9, 5], pa.float32()),
        pa.array([Decimal("-999.00"), Decimal("5.00")]),
        pa.array([" n.d. ", "07"]),
        pa.array(["-999.0", "-9990"], pa.large_string()),
        pa.array(["n.d.", "b"]).dictionary_encode(),
        pa.array(np.array(["1900-01-01", "2024-01-01"], "M8[D]")),
    ],
    ids=lambda values: str(values.type),
)
def test_missing_matches_in_every_type(values):
    missing = ["-999.0", "-9.9", "n.d.", "7", "1900-01-01"]
    assert is_listed(values, missing).to_pylist() == [True, False]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_id_is_never_missing(suffix, tmp_path):
    path = saved(make_table(), tmp_path / f"t.{suffix}")
    pd.testing.assert_frame_equal(shrunk(path, missing=99), shrunk(path))


@pytest.mark.parametrize("word", ["#N/A", "-", "?", "missing", "NULL"])
def test_frames_know_the_missing_words_of_files(word):
    table = make_table()
    found = shrunk(table.assign(z=table.z.astype(object).mask(table.id < 9, word)))
    assert (found.status == "prior_only").sum() == 9


@pytest.mark.parametrize("is_file", [False, True])
def test_other_words_are_sent_to_missing(is_file, tmp_path):
    table = make_table()
    table["z"] = table.z.astype(object).mask(table.id < 9, "Pending")
    data = saved(table, tmp_path / "t.csv") if is_file else table
    with pytest.raises(ebdask.InputError, match="name it in 'missing'") as refusal:
        fit(data)
    assert "bad_rows" not in str(refusal.value)
    assert codes(fit(data, missing="Pending")) == []


def test_a_covariates_filler_gets_a_note():
    table = make_table()
    notes = fit(table.assign(x1=table.x1.mask(table.id < 20, -999))).summary["notes"]
    assert notes == [
        "Covariate 'x1' often has the value -999. If that stands for no value, "
        "name it in 'missing'."
    ]


def test_scoring_reads_as_the_fit_did_unless_told_otherwise(tmp_path):
    table = with_codes(make_table(), -999)
    path = saved(table, tmp_path / "t.csv", sep=";")
    fit(path, missing=-999, delimiter=";").write(tmp_path / "run")
    run = ebdask.read(tmp_path / "run")
    for data in (path, table, saved(table, tmp_path / "commas.csv")):
        pd.testing.assert_frame_equal(run.model.score(data).to_pandas(), run.to_pandas())
    assert run.model.score(table, missing=[]).to_pandas().prior_mean.min() < -100


def respelled(table, form, column="xlevel"):
    return table.assign(**{column: table[column].map(lambda t: unicodedata.normalize(form, t))})


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["linear", TREES])
@pytest.mark.parametrize("kind", ["str", "category"])
def test_levels_match_across_normal_forms(learner, kind):
    table = make_table().replace({"xlevel": {"a": "Åland", "b": "São Tomé", "c": "한국"}})
    table["id"] = "é" + table.id.astype(str)
    decomposed = respelled(table, "NFD")
    mixed = table.mask(table.x3 > 0, decomposed, axis=0).astype({"xlevel": kind})
    result = fit(table, learner=learner)
    for other in (result.model.score(decomposed), fit(mixed, learner=learner)):
        pd.testing.assert_frame_equal(other.to_pandas(), result.to_pandas(), atol=1e-6)
        assert (codes(other), other.summary["notes"]) == ([], [])
    # Ids keep their bytes, and so their folds.
    assert (shrunk(respelled(table, "NFD", "id")).fold != result.to_pandas().fold).any()


def test_a_released_model_matches_either_normal_form():
    run, table = (
        ebdask.read(FOLDER / "format-1/knn"),
        pd.read_parquet(FOLDER / "format-1/input.parquet"),
    )
    found = run.model.score(respelled(table, "NFD", "kind")).to_pandas()
    np.testing.assert_allclose(found.prior_mean, run.to_pandas().prior_mean, rtol=1e-4)


def test_a_model_that_holds_decomposed_levels_still_finds_them(monkeypatch):
    table = make_table().replace({"xlevel": {"a": "Åland"}})
    with monkeypatch.context() as patch:
        patch.setattr("ebdask.model.prepare.level_text.respelled", lambda column, is_known: column)
        result = fit(respelled(table, "NFD"))
    for form in ("NFD", "NFC"):
        found = result.model.score(respelled(table, form)).to_pandas()
        pd.testing.assert_frame_equal(found, result.to_pandas())


def test_scoring_warns_of_many_unseen_levels():
    table = make_table()
    model = fit(table).model
    shouted = model.score(table.assign(xlevel=table.xlevel.str.upper()))
    assert "400 of 400 rows, covariate 'xlevel'" in message(shouted, "unseen_levels")
    assert codes(model.score(table.assign(xlevel=table.xlevel.mask(table.id < 9, "new")))) == []


@pytest.mark.parametrize("twin", ["A", "a ", "ａ"])
def test_levels_that_differ_in_case_or_spaces_get_a_note(twin):
    table = make_table()
    [note] = fit(table.assign(xlevel=table.xlevel.mask(table.id < 9, twin))).summary["notes"]
    assert "differ only in case or spaces" in note
    assert repr(twin) in note


def test_a_binned_covariate_works_with_a_regressor():
    table = make_table().assign(xbin=lambda t: pd.cut(t.x1, 4))
    expected = shrunk(table.astype({"xbin": str}), learner=TREES, covariates="xbin")
    result = fit(table, learner=TREES, covariates="xbin")
    pd.testing.assert_frame_equal(result.to_pandas(), expected)
    pd.testing.assert_frame_equal(result.model.score(table).to_pandas(), expected)


def test_scoring_keeps_a_code_page_unless_the_file_is_utf8(tmp_path):
    table = make_table().replace({"xlevel": {"a": "Київ"}})
    result = fit(saved(table, tmp_path / "t.csv", encoding="cp1251"), encoding="cp1251")
    for path in (tmp_path / "t.csv", saved(table, tmp_path / "utf8.csv")):
        pd.testing.assert_frame_equal(result.model.score(path).to_pandas(), result.to_pandas())
