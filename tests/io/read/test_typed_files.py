"""Feather, Arrow IPC, Stata, SAS and SPSS."""

import gzip
import shutil
from datetime import date
from pathlib import Path

import fsspec
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import feather, ipc

from ebdask.base.errors import InputError
from ebdask.io.read.typed import arrow_files
from tests.io.read.reading import load

EXPECTED = {
    "ID": ["007", "b", "c"] * 50,
    "LIFT": [0.0, None, -1.25] * 50,
    "TOWN": ["Sion", "Bern", None] * 50,
}
TABLE = pa.table(EXPECTED)


def write_stream(table, path):
    with ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, max_chunksize=40)


def through_pyreadstat(name, **options):
    writer = getattr(pyreadstat, f"write_{name}")
    return lambda table, path: writer(table.to_pandas(), str(path), **options)


def through_pandas(version):
    return lambda table, path: table.to_pandas().to_stata(path, write_index=False, version=version)


WRITERS = {
    "a.feather": lambda table, path: feather.write_feather(table, path, chunksize=40),
    "zstd.arrow": lambda table, path: feather.write_feather(table, path, compression="zstd"),
    "a.arrows": write_stream,
    "old.dta": through_pandas(114),
    "new.dta": through_pandas(118),
    "a.xpt": through_pyreadstat("xport"),
    # No Python library writes this format. R's haven wrote the same table.
    "a.sas7bdat": lambda _, path: shutil.copy(Path(__file__).parent / "files/towns.sas7bdat", path),
    "a.sav": through_pyreadstat("sav"),
    "a.zsav": through_pyreadstat("sav", compress=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_is_read_by_its_content_anywhere_and_refused_if_cut(tmp_path, write, name):
    WRITERS[name](TABLE, path := tmp_path / name)
    content = path.read_bytes()
    assert load(path).data == EXPECTED
    assert list(load(write(content, "download"), ["TOWN", "ID"]).data.items()) == [
        ("TOWN", EXPECTED["TOWN"]),
        ("ID", EXPECTED["ID"]),
    ]
    fsspec.filesystem("memory").pipe(f"/typed/{name}", content)
    assert load(f"memory://typed/{name}").data == EXPECTED
    for kept in (len(content) * 2 // 3 + 1, 20):
        with pytest.raises(InputError, match="truncated"):
            load(write(content[:kept], f"cut-{name}"))
    with pytest.raises(InputError, match="Unpack it"):
        load(write(gzip.compress(content), f"{name}.gz"))


def test_an_spss_portable_file_is_read_and_refused_if_cut(tmp_path, write):
    through_pyreadstat("por")(TABLE, path := tmp_path / "a.por")
    assert load(path).data == EXPECTED
    with pytest.raises(InputError, match="truncated"):
        load(write(path.read_bytes()[:1600], "cut.por"))


def test_a_stream_cut_between_batches_is_refused(tmp_path, write):
    write_stream(TABLE, tmp_path / "a.arrows")
    with pytest.raises(InputError, match="truncated"):
        load(write((tmp_path / "a.arrows").read_bytes()[:-8], "b.arrows"))


def test_a_large_arrow_file_is_read_in_parts_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(arrow_files, "PART_BYTES", 1000)
    feather.write_feather(pa.table({"n": range(999)}), tmp_path / "a.feather", chunksize=50)
    loaded = load(tmp_path / "a.feather")
    assert loaded.data == {"n": list(range(999))}
    assert len(loaded.chunks[0].origins) > 3


def test_a_folder_with_drift_structs_and_an_index(tmp_path):
    for day, frame in {
        1: pd.DataFrame({"x": [1, 2], "s": [{"a": 1}, {"a": 2}]}),
        2: pd.DataFrame({"s": [{"a": 3}], "X": [0.5]}, index=range(2, 3)),
    }.items():
        (tmp_path / f"day={day}").mkdir()
        feather.write_feather(frame.rename_axis("id"), tmp_path / f"day={day}" / "a.feather")
    expected = {"id": [0, 1, 2], "x": [1, 2, 0.5], "s.a": [1, 2, 3], "day": [1, 1, 2]}
    assert load(tmp_path, list(expected)).data == expected
    assert load(tmp_path, ["X"], where="day = 2").data == {"X": [0.5]}


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_dates_and_declared_missing_values(tmp_path, kind):
    frame = pd.DataFrame({"arm": [1, 2], "age": [34, 99], "day": [date(2024, 3, 15)] * 2})
    labels = {"arm": {1: "control", 2: "new"}, "age": {99: "refused"}}
    more = {"missing_ranges": {"age": [99]}} if kind == "sav" else {}
    path = tmp_path / f"a.{kind}"
    getattr(pyreadstat, f"write_{kind}")(frame, str(path), variable_value_labels=labels, **more)
    assert load(path).data == {
        "arm": ["control", "new"],
        "age": [34, None if more else 99],
        "day": [date(2024, 3, 15)] * 2,
    }
    assert load(path, ["arm"], numeric=["arm"]).data == {"arm": [1, 2]}
