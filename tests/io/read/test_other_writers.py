"""What Spark, Snowflake, pandas and Polars write or hand over."""

from datetime import datetime

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ebdask
from ebdask.base.errors import InputError
from tests.io.read.reading import load
from tests.io.read.test_folders import saved
from tests.tables import fit, make_table, shrunk


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_snowflakes_folder_for_null_partitions_is_read(write, tmp_path, suffix):
    write(saved(suffix, x=[1]), f"country=NO/data_0.{suffix}")
    write(saved(suffix, x=[2]), f"_NULL_/data_0.{suffix}")
    assert load(tmp_path).data == {"x": [2, 1], "country": [None, "NO"]}
    assert load(tmp_path, where="country is null").data == {"x": [2], "country": [None]}


def test_data_files_that_are_passed_over_are_counted(write, tmp_path):
    data = "000000_0", "_tmp/000001_0", "_old.parquet", ".staging/a.csv"
    for name in (*data, "_SUCCESS", "_metadata", "_committed_17", ".000000_0.crc", ".DS_Store"):
        write(saved("parquet", x=[1]), name)
    loaded = load(tmp_path)
    assert loaded.data == {"x": [1]}
    assert loaded.notes == (
        "Left out 3 data files whose name or folder starts with '_' or '.' (first: .staging/a.csv)."
    )


@pytest.mark.parametrize("store_schema", [False, True])
def test_int96_timestamps_reach_the_year_9999(tmp_path, store_schema):
    moments = [datetime(9999, 12, 31, 23, 59, 59, 999_999), datetime(1, 1, 1), datetime(2026, 1, 2)]
    table = pa.table(make_table(60)).append_column("until", pa.array(moments * 20))
    table = table.append_column("terms", pa.array([{"until": moment} for moment in moments * 20]))
    path = tmp_path / "t.parquet"
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=store_schema)
    assert load(path, where="id < 3").data["terms.until"] == moments
    found = shrunk(
        path, keep="until", covariates="x1,terms", where="until > '9000-01-01' or id < 30"
    )
    assert found["until"].tolist() == moments * 10 + moments[:1] * 10


INDEXES = {
    "a range": pd.RangeIndex(100, 220, 2, name="key"),
    "text": pd.Index([f"t{i}" for i in range(60)], name="key"),
    "levels": pd.MultiIndex.from_arrays([range(60), ["a"] * 60], names=["key", None]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_stored_pandas_index_is_an_id(tmp_path, index):
    frame = make_table(60).set_axis(INDEXES[index])
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=7)
    expected = shrunk(frame, id="key").reset_index(drop=True)
    for data in (tmp_path / "t.parquet", pa.Table.from_pandas(frame)):
        pd.testing.assert_frame_equal(shrunk(data, id="key"), expected)
    assert (
        load(tmp_path, ["key"], where="id in (3, 50)").data["key"] == expected.key[[3, 50]].tolist()
    )


def test_some_files_may_store_an_index_that_others_describe(tmp_path):
    for name, index in (("a", pd.RangeIndex(2)), ("b", pd.Index([9, 4, 7], "int32"))):
        pd.DataFrame({"x": 0}, index.rename("key")).to_parquet(tmp_path / f"{name}.parquet")
    assert load(tmp_path).data["key"] == [0, 1, 9, 4, 7]


def test_the_description_of_other_rows_is_not_an_index(tmp_path):
    frame = make_table(60).set_axis(INDEXES["a range"])
    frame.to_parquet(tmp_path, partition_cols=["xlevel"])
    with pytest.raises(InputError, match="No column 'key'"):
        fit(tmp_path, id="key")


@pytest.mark.parametrize("name", ["__index_level_0__", "__null_dask_index__"])
def test_an_unnamed_index_is_used_only_by_name(tmp_path, name):
    frame = make_table(60)[["id", "z", "se", "x1"]].sample(frac=1, random_state=0)
    (dd.from_pandas(frame, 1, sort=False) if "dask" in name else frame).to_parquet(tmp_path / "t")
    assert fit(tmp_path / "t", covariates="*").summary["covariates"] == ["x1"]
    assert name not in shrunk(tmp_path / "t", keep="*", covariates=())
    assert shrunk(tmp_path / "t", id=name)[name].tolist() == frame.index.tolist()


def test_a_polars_frame_gives_what_pandas_does(tmp_path):
    frame = make_table(200).assign(id=lambda t: "test number " + t.id.astype(str))
    frame = frame.assign(
        tags=[["a", "b"][: i % 3] for i in range(200)], shop=[{"town": "Oslo"}] * 200
    )
    polars = pl.from_pandas(frame).with_columns(
        pl.col("xlevel").cast(pl.Categorical), raw=pl.lit(b"a")
    )
    options = {"covariates": "x*,tags,shop", "keep": "xlevel,tags,shop", "group": "id"}
    expected, result = (
        fit(frame, **options),
        fit(polars, **options | {"keep": "xlevel,tags,shop,raw"}),
    )
    assert result.to_pandas().posterior_mean.tolist() == pytest.approx(
        expected.to_pandas().posterior_mean
    )
    result.write(tmp_path / "run")
    best = expected.select(top=5).to_pandas().id.tolist()
    for run in (result, ebdask.read(tmp_path / "run"), result.model.score(polars)):
        assert run.select(top=5).to_pandas().id.tolist() == best


VIEWS = {
    "text": pa.array(["a", None, "a text of over twelve bytes"], pa.string_view()),
    "bytes": pa.array([b"a", None, b"c"], pa.binary_view()),
    "list": pa.array([["a"], None, []], pa.list_(pa.string_view())),
    "struct": pa.array([{"a": "b"}, None, {"a": None}], pa.struct({"a": pa.string_view()})),
    "list view": pa.ListViewArray.from_arrays([2, 0, 1], [1, 2, 0], ["a", "b", "c"]),
    "runs": pa.RunEndEncodedArray.from_arrays([2, 3], ["a", "b"]),
}


@pytest.mark.parametrize("name", VIEWS)
def test_view_layouts_keep_their_values(name):
    found = load(pa.table({"x": VIEWS[name], "n": [0, 1, 2]}), ["x"], where="n <> 1")
    assert found.data["x"] == VIEWS[name].to_pylist()[::2]


@pytest.mark.parametrize("kind", ["parquet", "pandas"])
def test_a_kept_string_view_can_be_selected(tmp_path, kind):
    frame = make_table(60)
    table = pa.table(frame).append_column("name", pa.array(frame.xlevel).cast(pa.string_view()))
    if kind == "pandas":
        data = table.to_pandas(types_mapper=pd.ArrowDtype)
    elif pa.__version__ < "21":
        pytest.skip("This Arrow cannot write views to Parquet.")
    else:
        pq.write_table(table, data := tmp_path / "t.parquet")
    best = fit(data, keep="name", covariates="x1,name").select(top=5).to_pandas()
    assert best["name"].tolist() == frame.xlevel[best["id"].tolist()].tolist()
