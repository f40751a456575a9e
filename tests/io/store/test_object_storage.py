"""Against a real S3 server on loopback."""

import json
import signal
from itertools import count

import pyarrow.parquet as pq
import pytest

import ebdask
from tests.harness import Command, Fault, command, experiments, job_file, succeed


@pytest.fixture
def job(tmp_path, s3, bucket, storage):
    with s3.open(f"{bucket}/in/part-0.parquet", "wb") as stream:
        pq.write_table(experiments(300), stream)
    return job_file(tmp_path, input=f"{bucket}/in", output=f"{bucket}/out", storage_options=storage)


@pytest.mark.slow
def test_a_refresh_from_s3_to_s3_is_skipped_the_second_time(job, s3, bucket, storage):
    first, second = succeed("refresh", job, with_report=True), succeed("refresh", job)
    assert "Published" in first.out
    assert second.out.startswith("Unchanged")
    for rows in (310, 320):
        with s3.open(f"{bucket}/in/part-0.parquet", "wb") as stream:
            pq.write_table(experiments(rows), stream)
        succeed("refresh", job, "--keep-runs", 2)
        result = ebdask.read(f"{bucket}/out", storage_options=storage)
        assert result.to_pandas()["id"].tolist() == list(range(rows))
    assert result.summary["comparison"]["movement"]["matched_rows"] == 310
    assert len(s3.ls(f"{bucket}/out/runs")) == 2


def test_credentials_reach_no_file_or_log(job, s3, bucket):
    params = {"max_depth": 2, "api_token": "dummy-token", "db": "pg://me:dummy-pass@db/x?sig=dummy"}
    flags = "--learner", "xgboost", "--learner-params", json.dumps(params)
    finished = succeed("refresh", job, *flags, with_report=True)
    written = s3.cat(s3.find(f"{bucket}/out"))
    [summary] = (json.loads(text) for name, text in written.items() if name.endswith("run.json"))
    recorded = summary["options"]["learner_params"]
    assert recorded == {"max_depth": 2, "api_token": "***", "db": "pg://db/x"}
    assert b"dummy" not in b"".join(written.values())
    assert "dummy" not in finished.out + finished.err


@pytest.mark.slow
def test_a_second_refresh_is_refused_and_a_killed_one_blocks_nothing(job, s3, bucket):
    holder = Command("refresh", job, fault=Fault("PAUSE", "write")).reach_fault()
    assert command("refresh", job).status == 3
    assert holder.resume().finish().status == 0
    assert command("refresh", job, "--force", fault=Fault("SIGKILL", "write")).status == -9
    assert len(s3.find(f"{bucket}/out/.claims")) == 1
    succeed("refresh", job)
    assert s3.find(f"{bucket}/out/.claims") == []


@pytest.mark.slow
def test_an_overwrite_killed_on_s3_leaves_the_old_run_or_the_new(job, s3, bucket, storage):
    run, rows = ("run", "--config", job, "--overwrite"), list(range(300))
    succeed(*run)
    seed, survivors = 0, set()
    # Each attempt starts from what the last one left, so recovery is interrupted too.
    for step in count(10, 4):
        finished = command(*run, "--seed", step, fault=Fault("SIGKILL", step))
        result = ebdask.read(f"{bucket}/out", storage_options=storage)
        assert result.to_pandas()["id"].tolist() == rows
        before, seed = seed, result.summary["options"]["seed"]
        assert seed in (before, step)
        if finished.status == 0:
            break
        assert finished.status == -signal.SIGKILL, finished.err
        survivors.add("new" if seed == step else "old")
    assert survivors == {"old", "new"}
    left = {name.split("/out/")[1] for name in s3.find(f"{bucket}/out")}
    assert left == {"run.json", *result.summary["files"]}


def test_a_missing_bucket_is_an_error_and_is_not_created(job, s3):
    failed = command("refresh", job, "--output", "s3://misspelt/out")
    assert failed.status == 1
    assert failed.err.startswith("Error: Cannot refresh s3://misspelt/out: ")
    assert not s3.exists("misspelt")


def test_a_delta_table_on_s3_uses_the_jobs_storage_options(job, s3, bucket):
    succeed("refresh", job, "--delta-table", f"{bucket}/delta")
    commit = s3.cat(f"{bucket}/delta/_delta_log/{0:020}.json").decode().splitlines()
    [added] = (json.loads(line)["add"]["path"] for line in commit if line.startswith('{"add"'))
    with s3.open(f"{bucket}/delta/{added}") as stream:
        assert pq.read_table(stream)["id"].to_pylist() == list(range(300))


def test_an_export_to_s3_is_not_replaced_unasked(s3, bucket, storage):
    result = ebdask.shrink(experiments(50).to_pandas().assign(z=range(50)), estimate="z", se=1)
    result.export(f"{bucket}/a.parquet", storage_options=storage)
    with s3.open(f"{bucket}/a.parquet") as stream:
        assert pq.read_table(stream)["estimate"].to_pylist() == list(range(50))
    with pytest.raises(ebdask.InputError, match="exists"):
        result.export(f"{bucket}/a.parquet", storage_options=storage)
