import datetime
import json
from pathlib import Path

import dask.dataframe as dd
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ebdask
from tests.harness import (
    ROLES,
    Command,
    Fault,
    command,
    experiments,
    job_file,
    succeed,
    write_input,
)

OPTIONS = ROLES | {"learner": "linear", "prior": "normal", "folds": 2}


@pytest.fixture(autouse=True)
def _quick_report(monkeypatch):
    monkeypatch.setattr("ebdask.report.page.render_page", lambda *_: "")


@pytest.fixture(scope="module")
def result():
    return ebdask.shrink(experiments(300), **OPTIONS)


@pytest.fixture
def out(result, tmp_path):
    result.write(tmp_path / "out")
    return tmp_path / "out"


def test_five_readers_agree_on_rows_and_types(tmp_path):
    rows = 60_000
    table = experiments(rows).append_column("day", pa.repeat(datetime.date(2024, 2, 29), rows))
    table = table.set_column(3, "z", pa.array([None, *table["z"].to_pylist()[1:]]))
    ebdask.shrink(table, keep=["kind", "day"], **OPTIONS).write(tmp_path / "out")
    folder = tmp_path / "out/estimates"
    assert len(list(folder.iterdir())) > 1
    reference = pq.read_table(folder)
    assert reference["id"].to_pylist() == list(range(rows))
    assert reference["estimate"].null_count == 1
    found = {
        "pandas": pa.Table.from_pandas(pd.read_parquet(folder), preserve_index=False),
        "dask": pa.Table.from_pandas(
            dd.read_parquet(folder, dtype_backend="pyarrow").compute(), preserve_index=False
        ),
        "polars": pl.read_parquet(folder).to_arrow(),
        "duckdb": pa.table(duckdb.read_parquet(f"{folder}/*.parquet").arrow()),
    }
    for reader, read in found.items():
        # The readers differ only in the width of their text offsets.
        types = [pa.string() if kind == pa.large_string() else kind for kind in read.schema.types]
        assert (read.schema.names, types) == (reference.schema.names, reference.schema.types), (
            reader
        )
        assert read.cast(reference.schema).equals(reference), reader


def test_the_summary_is_what_run_json_holds(result, out):
    assert result.summary == json.loads((out / "run.json").read_text()) == ebdask.read(out).summary


@pytest.mark.parametrize("pattern", ["estimates/*", "model/model.json", "model/arrays.parquet"])
def test_missing_truncated_and_altered_files_are_named(out, pattern):
    [file] = out.glob(pattern)
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    opened = ebdask.read(out)
    with pytest.raises(ebdask.StorageError, match=f"{file.name} does not match its checksum"):
        opened.to_pandas(), opened.model
    file.write_bytes(content[:10])
    with pytest.raises(ebdask.StorageError, match=f"{file.name} has 10 bytes instead of"):
        ebdask.read(out)
    file.unlink()
    with pytest.raises(ebdask.StorageError, match=f"{file.name} is missing"):
        ebdask.read(out)


def test_a_lazy_reader_never_gets_another_runs_rows_or_model(out):
    opened, foreign = ebdask.read(out), dd.read_parquet(out / "estimates")
    ebdask.shrink(experiments(300), seed=1, **OPTIONS).write(out, overwrite=True)
    for use in (opened.to_pandas, opened.estimates.compute, lambda: opened.model):
        with pytest.raises(ebdask.StorageError, match="replaced or removed after it was opened"):
            use()
    with pytest.raises(FileNotFoundError):
        foreign.compute()


def test_a_newer_format_is_neither_read_nor_replaced(result, out):
    (out / "run.json").write_text('{"format_version": 99}')
    for use in (lambda: ebdask.read(out), lambda: result.write(out, overwrite=True)):
        with pytest.raises(ebdask.InputError, match=r"format version 99.*Upgrade"):
            use()


def test_a_run_is_replaced_only_on_request(result, out):
    with pytest.raises(ebdask.InputError, match="already holds a run"):
        result.write(out)


@pytest.mark.parametrize("name", ["thesis.txt", "run.json", ".env"])
def test_a_folder_that_is_not_a_run_is_never_replaced(result, tmp_path, name):
    (tmp_path / name).write_text('{"format_version": 1}')
    for target in (tmp_path, tmp_path / name):
        with pytest.raises(ebdask.InputError, match="not a run folder"):
            result.write(target, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_extra_files_stop_an_overwrite_even_if_they_arrive_late(job, out):
    writer = Command("run", "--config", job, "--overwrite", fault=Fault("PAUSE", "publish"))
    writer.reach_fault()
    (out / "estimates/notes.txt").write_text("mine")
    refused = writer.resume().finish()
    assert (refused.status, "estimates/notes.txt" in refused.err) == (2, True)
    assert (out / "estimates/notes.txt").read_text() == "mine"


def test_a_second_writer_to_one_output_is_refused(job):
    first = Command("run", "--config", job, fault=Fault("PAUSE", "publish")).reach_fault()
    assert command("run", "--config", job).status == 3
    assert first.resume().finish().status == 0


def test_nothing_in_a_lake_is_overwritten(job, result):
    succeed("refresh", job)
    lake = job.parent / "out"
    [run] = (lake / "runs").iterdir()
    (job.parent / "link").symlink_to(run)
    for target in (lake, run, lake / "runs/new", job.parent / "link"):
        with pytest.raises(ebdask.InputError, match="belongs to the lake"):
            result.write(target, overwrite=True)


def test_a_link_and_the_working_directory_stay_in_place(result, out, tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to(out)
    result.write(tmp_path / "link", overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert ebdask.read(out).summary["run"] == result.summary["run"]
    monkeypatch.chdir(out)
    result.write(".", overwrite=True)
    assert ebdask.read(".").summary["run"] == result.summary["run"]
    assert sorted(p.name for p in out.iterdir()) == [
        "estimates",
        "model",
        "report.html",
        "run.json",
    ]


def test_a_run_can_be_copied_to_an_empty_folder_with_an_odd_name(result, out, tmp_path):
    (target := tmp_path / "résumé [2024] *").mkdir()
    for _ in range(2):
        ebdask.read(out).write(target, overwrite=True)
    pd.testing.assert_frame_equal(ebdask.read(target).to_pandas(), result.to_pandas())


@pytest.mark.parametrize(
    "location", ["dbfs:/mnt/out", "hdfs:/out", "s3:/lake/out", "s3:lake/out", Path("gs://lake/out")]
)
def test_a_mistyped_url_is_no_local_folder(location, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = ebdask.shrink(experiments(30), **ROLES, learner="mean", prior="normal")
    uses = result.write, ebdask.read, result.model.score, lambda at: result.export(f"{at}.csv")
    for use in uses:
        with pytest.raises(ebdask.InputError, match="lacks '//'"):
            use(location)
    assert list(tmp_path.iterdir()) == []
    result.export(f"./{location}.csv")
    assert Path(f"{location}.csv").is_file()


@pytest.mark.parametrize("key", ["output", "delta_table"])
def test_nor_is_one_in_a_job_file(key, tmp_path):
    write_input(tmp_path)
    failed = command("refresh", job_file(tmp_path, **{key: "dbfs:/mnt/out"}))
    assert (failed.status, "/dbfs/" in failed.err) == (2, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "job.toml"]
