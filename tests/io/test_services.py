"""What S3 and HTTP servers are asked for, and what their faults become."""

import os
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
from fsspec.implementations.local import LocalFileSystem

import ebdask
from ebdask.base.errors import InputError, StorageError
from ebdask.base.redaction import printable
from ebdask.io.lake.history import clear_remains, prune
from ebdask.io.store import disk
from ebdask.io.store.lake_folder import Lake
from ebdask.io.store.run_folder import new_run_id
from tests.harness import command, experiments, job_file, succeed, write_input
from tests.io.lakehouse import Delta, iceberg_catalog, rows
from tests.io.read.reading import load
from tests.io.read.test_folders import WRITERS, saved
from tests.tables import fit

WANTED = ("id", "z", "se", "x")
#: s3fs's own retries stay. botocore's, inside each of those, would only add waiting.
IMPATIENT = {"config_kwargs": {"retries": {"total_max_attempts": 1}, "read_timeout": 0.3}}


def wide(length, columns=30):
    noise = np.random.default_rng(0).random((columns, length))
    table = experiments(length)
    return pa.table({**{n: table[n] for n in WANTED}, **{f"w{i}": v for i, v in enumerate(noise)}})


def served_and_wanted(server, s3, folder):
    """The bytes of Parquet that were served, those of the wanted columns, and those of footers."""
    served = sum(r.bytes for r in server.requests if r.path.endswith(".parquet"))
    wanted = footers = 0
    for path in s3.glob(f"{folder}/**/*.parquet"):
        metadata = pq.read_metadata(pa.BufferReader(s3.cat_file(path)))
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        wanted += sum(c.total_compressed_size for c in chunks if c.path_in_schema in WANTED)
        footers += metadata.serialized_size
    return served, wanted, footers


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["small groups", "one large group", "delta", "iceberg"])
def test_s3_serves_little_more_than_the_wanted_columns(
    kind, s3_server, s3, bucket, storage, tmp_path
):
    data = f"{bucket}/in"
    if kind == "delta":
        Delta(data, storage).append(wide(5000))
    elif kind == "iceberg":
        fsspec_io = {"py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO"}
        data = iceberg_catalog(tmp_path, data, storage, **fsspec_io).create_table(
            "db.t", wide(1).schema
        )
        data.append(wide(5000))
    else:
        table, group = (wide(5000), 1000) if kind == "small groups" else (wide(250_000, 2), None)
        with s3.open(f"{data}/part.parquet", "wb") as stream:
            pq.write_table(table, stream, row_group_size=group)
    s3_server.requests.clear()
    result = fit(
        data,
        storage_options=storage,
        learner="linear",
        prior="normal",
        folds=2,
        max_train_rows=2000,
    )
    assert result.to_pandas()["id"].tolist() == list(range(result.summary["rows"]))
    served, wanted, footers = served_and_wanted(s3_server, s3, f"{bucket}/in")
    # Each column is fetched once, and each footer twice.
    assert wanted < served <= wanted + 2 * max(footers + 8, 2**13)


def failing(server, code, methods=("GET",), times=10**6, suffix=""):
    tries = count()

    def fault(request):
        is_hit = request.method in methods and request.path.endswith(suffix)
        return code if is_hit and next(tries) < times else None

    server.fault = fault


@pytest.fixture
def quick_retries(monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 2)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["parquet", "csv.gz", "xlsx"])
@pytest.mark.parametrize(
    ("code", "message", "most_tries"),
    [
        ("AccessDenied", "Access was denied", 1),
        ("ExpiredToken", "credentials have expired", 1),
        ("SlowDown", "is throttling requests", 4),
        ("Stall", "timed out", 4),
    ],
)
def test_a_fault_is_not_taken_for_a_damaged_file(
    s3_server, s3, bucket, storage, quick_retries, suffix, code, message, most_tries
):
    s3.pipe(f"{bucket}/in/a.{suffix}", saved(suffix, x=[1]))
    failing(s3_server, code, suffix=suffix)
    with pytest.raises(StorageError, match=f"Cannot read {bucket}/in/a.{suffix}: .*{message}"):
        load(f"{bucket}/in", storage_options=storage | IMPATIENT)
    assert 1 <= sum(request.error is not None for request in s3_server.requests) <= most_tries


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["parquet", "csv.gz", "xlsx"])
def test_a_fault_in_the_middle_of_a_file(s3_server, s3, bucket, storage, suffix):
    s3.pipe(f"{bucket}/a.{suffix}", saved(suffix, x=[1]))
    options = storage | {"default_cache_type": "none"}
    load(f"{bucket}/a.{suffix}", storage_options=options)
    gets = sum(r.method == "GET" and r.path.endswith(suffix) for r in s3_server.requests)
    for spared in sorted({1, 2, gets // 2, gets - 1}):
        seen = count()

        def fault(request, spared=spared, seen=seen):
            is_get = request.method == "GET" and request.path.endswith(suffix)
            return "ExpiredToken" if is_get and next(seen) >= spared else None

        s3_server.fault = fault
        with pytest.raises(StorageError, match="credentials have expired"):
            load(f"{bucket}/a.{suffix}", storage_options=options)


@pytest.mark.parametrize("code", ["SlowDown", "InternalError"])
def test_a_passing_fault_is_retried(s3_server, s3, bucket, storage, code):
    s3.pipe(f"{bucket}/a.parquet", saved("parquet", x=[1]))
    failing(s3_server, code, times=1, suffix=".parquet")
    assert load(bucket, storage_options=storage).data == {"x": [1]}
    assert [request.error for request in s3_server.requests].count(code) == 1


@pytest.mark.parametrize(
    ("code", "message"), [("AccessDenied", "Access was denied"), ("ExpiredToken", "have expired")]
)
@pytest.mark.parametrize("name", ["in", "in/a.parquet", "in/*.parquet", "t/v1.metadata.json"])
def test_refused_credentials_are_not_taken_for_an_absent_input(
    s3_server, bucket, storage, code, message, name
):
    failing(s3_server, code, ("GET", "HEAD"))
    with pytest.raises(StorageError, match=message):
        load(f"{bucket}/{name}", storage_options=storage)


@pytest.mark.parametrize(
    ("code", "message"), [("AccessDenied", "Access was denied"), ("ExpiredToken", "have expired")]
)
def test_a_fault_in_a_delta_log(s3_server, bucket, storage, code, message):
    Delta(f"{bucket}/t", storage).append(rows(0, 9))
    failing(s3_server, code, suffix=".json")
    with pytest.raises(StorageError, match=f"Cannot read the Delta table {bucket}/t: .*{message}"):
        load(f"{bucket}/t", storage_options=storage)


@pytest.mark.slow
def test_the_command_may_be_tried_again_after_such_a_fault(
    s3_server, s3, bucket, storage, tmp_path
):
    s3.pipe(f"{bucket}/a.parquet", saved("parquet", x=[1]))
    failing(s3_server, "ExpiredToken", suffix=".parquet")
    failed = command("run", "--config", job_file(tmp_path, input=bucket, storage_options=storage))
    assert (failed.status, "credentials have expired" in failed.err) == (1, True)


def test_a_damaged_file_on_s3_is_still_bad_input(s3, bucket, storage):
    for content in (saved("parquet", x=[1])[:-9], b"PAR1", b"PAR1\xff\xff\xff\x7fPAR1"):
        s3.pipe(f"{bucket}/a.parquet", content)
        with pytest.raises(InputError, match="truncated, damaged or not Parquet"):
            load(bucket, storage_options=storage)


class Website(SimpleHTTPRequestHandler):
    """It sends `Last-Modified` but no ETag, and ignores ranges."""

    is_dated, status = True, None

    def send_head(self):
        return self.send_error(self.status) if self.status else super().send_head()

    def send_header(self, name, value):
        if self.is_dated or name != "Last-Modified":
            super().send_header(name, value)

    def log_message(self, *_):
        pass


@pytest.fixture
def website(tmp_path):
    (tmp_path / "site").mkdir()
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Website, directory=tmp_path / "site"))
    server.handle_error = lambda *_: None
    threading.Thread(target=partial(server.serve_forever, 0.05), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()


def test_a_refresh_sees_a_change_that_only_last_modified_shows(website, tmp_path, monkeypatch):
    def publish(first, modified):
        lines = [f"{i},{first if i == 0 else i % 7},1" for i in range(30)]
        (path := tmp_path / "site/t.csv").write_text("\n".join(["id,z,se", *lines]))
        os.utime(path, (modified, modified))

    job = job_file(tmp_path, input=f"{website}/t.csv", covariates=[])
    publish(1, 10**9)
    succeed("refresh", job)
    assert succeed("refresh", job).out.startswith("Unchanged")
    publish(2, 10**9 + 60)
    succeed("refresh", job)
    assert ebdask.read(tmp_path / "out").to_pandas()["estimate"][0] == 2
    monkeypatch.setattr(Website, "is_dated", False)
    succeed("refresh", job)
    assert "does not say when it changes" in (again := succeed("refresh", job)).err
    assert "Published" in again.out


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_server_without_ranges(website, tmp_path, suffix):
    values = np.random.default_rng(0).integers(10**9, size=3000).tolist()
    (tmp_path / f"site/t.{suffix}").write_bytes(saved(suffix, x=values))
    assert load(f"{website}/t.{suffix}").data == {"x": values}


@pytest.mark.parametrize(
    ("status", "error", "message"),
    [
        (404, InputError, "no data file"),
        (403, StorageError, "denied"),
        (503, StorageError, "throttling"),
    ],
)
def test_only_an_absent_page_is_bad_input(website, monkeypatch, status, error, message):
    monkeypatch.setattr(Website, "status", status)
    with pytest.raises(error, match=message):
        load(f"{website}/t.csv")


def test_folders_that_dead_runs_left_do_not_count_as_runs(tmp_path, monkeypatch):
    lake, ids = Lake(LocalFileSystem(), str(tmp_path)), [new_run_id() for _ in range(6)]
    for place, run_id in enumerate(ids):
        (tmp_path / "runs" / run_id).mkdir(parents=True)
        if place not in (3, 4):
            (tmp_path / "runs" / run_id / "run.json").write_text("{}")
    monkeypatch.setattr(disk, "remove_folder", lambda filesystem, path: None)
    clear_remains(lake)
    prune(lake, 3, {ids[5]})
    assert sorted(p.parent.name for p in tmp_path.rglob("run.json")) == [ids[1], ids[2], ids[5]]


def test_the_markers_of_a_dead_runs_folders_are_removed(s3, bucket):
    name, run = bucket.removeprefix("s3://"), f"out/runs/{new_run_id()}"
    for key in (f"{run}/", f"{run}/estimates/", f"{run}/estimates/part.parquet", f"{run}/model/"):
        s3.call_s3("put_object", Bucket=name, Key=key, Body=b"")
    clear_remains(Lake(s3, f"{name}/out"))
    assert s3.call_s3("list_objects_v2", Bucket=name)["KeyCount"] == 0


@pytest.mark.parametrize("query", ["sig=dummy-signature", "v=1&sig=a/dummy-signature", "dummy-sig"])
def test_a_signed_url_leaves_its_secrets_nowhere(website, tmp_path, monkeypatch, query):
    lines = [f"{i},{i % 7},{-1 if i == 3 else 1}" for i in range(30)]
    (tmp_path / "site/t.csv").write_text("\n".join(["id,z,se", *lines]))
    url = f"{website.replace('://', '://me:dummy-password@')}/t.csv?{query}"
    fit(url, covariates=[], bad_rows="prior_only").write(tmp_path / "out")
    texts = [(tmp_path / "out" / name).read_text() for name in ("run.json", "report.html")]
    assert "in t.csv)" in texts[0]
    for status in (None, 403, 404):
        monkeypatch.setattr(Website, "status", status)
        with pytest.raises(ebdask.EbdaskError, match=r"t\.csv") as raised:
            fit(url, covariates=[])
        texts += traceback.format_exception(raised.value)
    assert not any("dummy" in text for text in texts)


@pytest.mark.parametrize("secret", ["dummy-secret", "12/dummy+secret/x", "a@dummy-secret"])
@pytest.mark.parametrize("role", ["input", "output", "delta_table"])
def test_a_secret_in_a_buckets_url_is_refused_and_not_repeated(storage, tmp_path, secret, role):
    write_input(tmp_path)
    settings = {role: f"s3://dummy-key:{secret}@lake/data", "storage_options": storage}
    failed = command("refresh", job_file(tmp_path, **settings))
    assert failed.status == 2
    assert "'storage_options'" in failed.err
    assert "dummy" not in failed.err + failed.out


@pytest.mark.parametrize(
    ("location", "shown"),
    [
        ("sftp://me:pass/word@host:22/a.csv", "sftp://host:22/a.csv"),
        ("https://token@host/a.csv#key", "https://host/a.csv"),
        ("http://host:8080/by/me@work.csv?sig=a@b", "http://host:8080/by/me@work.csv"),
        ("zip://a.csv::https://host/a.zip?sig=1", "zip://a.csv::https://host/a.zip"),
        ("s3://lake/part-?.csv", "s3://lake/part-?.csv"),
        ("what?a=b@c.csv", "what?a=b@c.csv"),
    ],
)
def test_a_location_loses_its_secrets_and_nothing_else(location, shown):
    assert printable(location) == shown
