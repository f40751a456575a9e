"""Iceberg tables as input. The oracle is PyIceberg's own scan."""

import gzip
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.transforms import BucketTransform
from pyiceberg.typedef import Record
from pyiceberg.types import LongType, StringType

import ebdask
from ebdask.base.errors import InputError
from ebdask.engine.executor import active_engine
from tests.harness import Command, Fault, job_file, succeed
from tests.io.lakehouse import add_deletes, assert_reads, iceberg_catalog, rows
from tests.io.read.reading import load


@pytest.fixture
def table(tmp_path):
    table = iceberg_catalog(tmp_path).create_table("db.t", rows(0, 9).schema)
    table.append(rows(0, 100))
    return table


def local(url):
    return Path(url.removeprefix("file://"))


@pytest.mark.slow
def test_every_snapshot_after_appends_deletes_and_schema_changes(place, tmp_path):
    folder, storage = place
    table = iceberg_catalog(tmp_path, folder, storage).create_table("db.t", rows(0, 9).schema)
    table.append(rows(0, 100))
    with table.update_spec() as spec:
        spec.add_identity("country").add_field("id", BucketTransform(2))
    table.append(rows(100, 200))
    table.delete("small = 3")
    with table.update_schema() as schema:
        schema.rename_column("z", "lift").rename_column("shop.size", "area")
        schema.rename_column("items.element.n", "count").update_column("small", LongType())
        schema.add_column(("shop", "owner"), StringType()).delete_column("price")
    with table.update_schema() as schema:
        schema.add_column("price", StringType()).rename_column("se", "z")
    table.append(table.scan(limit=5).to_arrow().set_column(0, "id", pa.array(range(900, 905))))
    for version in (*(snapshot.snapshot_id for snapshot in table.snapshots()), None):
        expected = table.scan(snapshot_id=version).to_arrow()
        options = {"table_version": version, "storage_options": storage}
        found = assert_reads(table.metadata_location, expected, **options)
        assert_reads(table, expected, table_version=version)
    assert (len(found.table), found.table["price"].null_count) == (176, 176)
    assert set(found.data["z"]) == {1.0}


@pytest.mark.parametrize("kind", ["positions", "vector"])
def test_row_level_deletes(place, tmp_path, kind):
    folder, storage = place
    table = iceberg_catalog(tmp_path, folder, storage).create_table("db.t", rows(0, 9).schema)
    table.append(rows(0, 100))
    table.append(rows(100, 200))
    first, second = table.scan().plan_files()
    for task, positions in ((first, [0, 7, 99]), (first, [7, 8]), (second, [50])):
        add_deletes(table, task, positions, kind)
    found = assert_reads(table.metadata_location, table.scan().to_arrow(), storage_options=storage)
    assert len(found.table) == 195


def test_equality_deletes_are_refused_by_name(table):
    add_deletes(table, *table.scan().plan_files(), [1], "equality")
    with pytest.raises(InputError, match="equality deletes"):
        load(table)


def test_files_that_were_added_as_they_were_are_read_by_the_name_mapping(table, tmp_path):
    pq.write_table(rows(100, 120), tmp_path / "old.parquet")
    table.add_files([f"file://{tmp_path}/old.parquet"])
    with table.update_schema() as schema:
        schema.rename_column("z", "lift").rename_column("shop.town", "city")
    # PyIceberg itself turns a null list of structs into an empty one.
    assert_reads(table, table.scan().to_arrow().drop_columns("items"))
    found = load(table, ["lift", "items"], where="id >= 100").data
    assert list(found.values()) == [rows(100, 120)[name].to_pylist() for name in ("z", "items")]
    table.transaction().remove_properties("schema.name-mapping.default").commit_transaction()
    with pytest.raises(InputError, match="has no field ids, and the table has no name mapping"):
        load(table)


def test_older_files_take_a_new_columns_default(table):
    with table.update_schema() as schema:
        schema.add_column("source", StringType(), default_value="web")
    assert set(assert_reads(table, table.scan().to_arrow()).data["source"]) == {"web"}


@pytest.mark.parametrize(
    ("change", "message"),
    [({"file_format": FileFormat.ORC}, "is ORC"), ({"key_metadata": b"key"}, "uses encryption")],
)
def test_files_that_cannot_be_read_are_refused_by_name(table, change, message):
    described = {"content": DataFileContent.DATA, "file_format": FileFormat.PARQUET}
    described |= {"file_path": f"{table.location()}/data/other", "partition": Record()}
    file = DataFile.from_args(**described | change, record_count=1, file_size_in_bytes=1)
    file.spec_id = 0
    with table.transaction() as commit, commit.update_snapshot().fast_append() as append:
        append.append_data_file(file)
    with pytest.raises(InputError, match=message):
        load(table)


def test_an_empty_table_and_an_unknown_snapshot(tmp_path):
    table = iceberg_catalog(tmp_path).create_table("db.t", rows(0, 9).schema)
    assert load(table, ["id"]).data == {"id": []}
    with pytest.raises(InputError, match="has no snapshot 7"):
        load(table, table_version=7)


@pytest.mark.parametrize("part", ["", "data", "data/*.parquet", "**/*.parquet"])
def test_its_folder_is_read_only_if_a_hint_names_the_version(table, part):
    table.delete("id < 50")
    folder, current = local(table.location()), local(table.metadata_location)
    with pytest.raises(InputError, match=f"only its catalog knows .*{current.name}"):
        load(folder / part)
    (folder / "metadata/v3.gz.metadata.json").write_bytes(gzip.compress(current.read_bytes()))
    (folder / "metadata/version-hint.text").write_text("3\n")
    assert_reads(folder / part, table.scan().to_arrow())
    with pytest.raises(InputError, match="is a Delta, Iceberg or Hudi table"):
        load(folder.parent)


def test_damaged_and_absent_metadata_files(tmp_path):
    with pytest.raises(InputError, match="There is no Iceberg metadata file"):
        load(tmp_path / "v1.metadata.json")
    (tmp_path / "v1.metadata.json").write_text('{"format-version": 9}')
    with pytest.raises(InputError, match="Cannot read the Iceberg table"):
        load(tmp_path / "v1.metadata.json")


def test_where_opens_no_file_that_the_manifests_rule_out(table):
    [old] = table.scan().plan_files()
    table.append(rows(100, 200))
    expected = table.scan().to_arrow().filter(pc.field("id") >= 150)
    local(old.file.file_path).unlink()
    for where in ("id >= 150", "price >= 1.5", "\"when\" >= '2026-01-01 13:02:30+01:00'"):
        assert "left out 150 rows." in assert_reads(table, expected, where=where).notes


@pytest.mark.slow
@pytest.mark.parametrize("io", ["pyarrow.PyArrowFileIO", "fsspec.FsspecFileIO"])
def test_workers_read_a_catalogs_table_with_its_credentials(
    tmp_path, bucket, storage, s3_server, client, monkeypatch, io
):
    catalog = iceberg_catalog(tmp_path, bucket, storage, **{"py-io-impl": f"pyiceberg.io.{io}"})
    table = catalog.create_table("db.t", rows(0, 9).schema)
    table.append(rows(0, 100))
    add_deletes(table, *table.scan().plan_files(), [3])
    expected = table.scan().to_arrow()
    monkeypatch.setattr("ebdask.io.read.parquet.opening.pq", None)
    assert_reads(table, expected, engine=active_engine())


@pytest.mark.slow
def test_a_refresh_follows_snapshots_and_ignores_a_commit_during_its_run(table, tmp_path):
    def point_the_hint():
        name = local(table.metadata_location).name
        local(f"{table.location()}/metadata/version-hint.text").write_text(name)

    def published():
        summary = ebdask.read(tmp_path / "out").summary
        return summary["table_version"], summary["rows"]

    point_the_hint()
    job, first = job_file(tmp_path, input="db/t", covariates=["small"]), table.current_snapshot()
    running = Command("refresh", job, fault=Fault("PAUSE", "read")).reach_fault()
    table.append(rows(100, 150))
    point_the_hint()
    assert running.resume().finish().status == 0
    assert published() == (first.snapshot_id, 100)
    succeed("refresh", job)
    assert published() == (table.current_snapshot().snapshot_id, 150)
    table.transaction().set_properties(owner="lab").commit_transaction()
    assert succeed("refresh", job, "--input", table.metadata_location).out.startswith("Unchanged")


def test_a_plain_lake_may_have_a_metadata_folder(tmp_path):
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/export.metadata.json").write_text("{}")
    pq.write_table(pa.table({"x": [1]}), tmp_path / "a.parquet")
    assert load(tmp_path).data == {"x": [1]}
