"""An Iceberg table's snapshot, as PyIceberg plans it from the manifests."""

import gzip
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem
from pyiceberg import manifest
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.conversions import from_bytes
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.schema import Schema
from pyiceberg.table import StaticTable, Table
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from ebdask.base.arrays import Integers
from ebdask.base.errors import EbdaskError, InputError
from ebdask.base.redaction import printable, secrets_in
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.faults import explained, shown, storage_faults
from ebdask.io.read.files import InputFile, in_batches
from ebdask.io.read.lakehouse.iceberg_storage import FilesystemIO, IOFilesystem
from ebdask.io.read.lakehouse.snapshot import (
    DataFile,
    Scan,
    Snapshot,
    TableField,
    children_of,
    id_of,
)
from ebdask.io.read.parquet.opening import leaves_of, open_parquet
from ebdask.io.read.unchanged import open_unchanged
from ebdask.io.read.where.pruning import Bounds
from ebdask.options.reading import ReadOptions

PARQUET, PUFFIN = manifest.FileFormat.PARQUET, manifest.FileFormat.PUFFIN
#: A file of deletes, whether it is a Puffin file, and the data files that it applies to.
Deletes = tuple[InputFile, bool, Collection[str]]


def open_snapshot(filesystem: AbstractFileSystem, path: str, options: ReadOptions) -> Snapshot:
    with _faults(filesystem, path):
        content = filesystem.cat_file(path)
        text = (gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content).decode()
        metadata, io = TableMetadataUtil.parse_raw(text), FilesystemIO(filesystem)
        table = StaticTable(("input",), metadata, path, io, NoopCatalog("input"))
    return _snapshot(table, filesystem, options.table_version)


def snapshot_of(table: Table, version: int | None) -> Snapshot:
    is_local = table.location().startswith(("file:", "/"))
    filesystem = LocalFileSystem() if is_local else IOFilesystem(table.io, table.io.properties)
    return _snapshot(table, filesystem, version)


def _snapshot(table: Table, filesystem: AbstractFileSystem, version: int | None) -> Snapshot:
    metadata, location = table.metadata, table.location()
    if version is not None and metadata.snapshot_by_id(version) is None:
        raise InputError(
            f"The Iceberg table {shown(filesystem, location)} has no snapshot {version}, which may "
            f"have expired. Its current one is {metadata.current_snapshot_id}."
        )
    with _faults(filesystem, location):
        # An old snapshot has the schema of its time, and the newest has the table's.
        schema = table.scan(snapshot_id=version).projection()
        mapping = list(metadata.name_mapping() or ())
        fields = [_field(field, schema, mapping) for field in schema_to_pyarrow(schema)]
    version = metadata.current_snapshot_id if version is None else version
    planner = table.scan(snapshot_id=version)

    def scan(bounded: Sequence[str], engine: Engine) -> Scan:
        with _faults(filesystem, location):
            tasks = list(planner.plan_files()) if version is not None else []
            files = [_data_file(task.file, table, schema, bounded, filesystem) for task in tasks]
        return Scan(files, _deleted(tasks, location, filesystem, engine))

    description = (
        f"snapshot {version} of the Iceberg table" if version else "an empty Iceberg table"
    )
    state = [str(metadata.table_uuid), version, schema.schema_id]
    return Snapshot(description, version, state, fields, filesystem, scan)


@contextmanager
def _faults(filesystem: AbstractFileSystem, path: str) -> Iterator[None]:
    """PyIceberg names what it cannot honour, such as equality deletes, in errors of many types."""
    try:
        with storage_faults("read", filesystem, path):
            yield
    except (EbdaskError, MemoryError):
        raise
    except Exception as error:
        reason = explained(error, secrets_in(filesystem.storage_options))
        raise InputError(
            f"Cannot read the Iceberg table {shown(filesystem, path)}: {reason:.300}"
        ) from error


def _field(field: pa.Field, schema: Schema, mapping: Sequence[Any]) -> TableField:
    """The name mapping serves files that were added without being rewritten."""
    number: Any = id_of(field)
    mapped = next((entry for entry in mapping if entry.field_id == number), None)
    names, inner = ((), ()) if mapped is None else (mapped.names, mapped.fields)
    children = [_field(child, schema, inner) for child in children_of(field.type)]
    default = schema.find_field(number).initial_default
    return TableField(field.name, field.type, number, tuple(names), children, default)


def _listed(file: manifest.DataFile, location: str, filesystem: AbstractFileSystem) -> InputFile:
    name = printable(file.file_path).removeprefix(printable(location)).lstrip("/")
    is_delete = file.content != manifest.DataFileContent.DATA
    if file.key_metadata is not None:
        raise InputError(f"The Iceberg table uses encryption, which cannot be read (file {name}).")
    if file.file_format not in (PARQUET, PUFFIN if is_delete else PARQUET):
        raise InputError(
            f"The Iceberg table's file {name} is {file.file_format.name}, and only Parquet is "
            "read. Rewrite the table's files as Parquet."
        )
    path = filesystem._strip_protocol(file.file_path)
    return InputFile(path, name, file.file_size_in_bytes, None)


def _data_file(
    file: manifest.DataFile,
    table: Table,
    schema: Schema,
    bounded: Sequence[str],
    filesystem: AbstractFileSystem,
) -> DataFile:
    parts = enumerate(table.specs()[file.spec_id].fields)
    values = {
        name: file.partition[place]
        for place, part in parts
        if isinstance(part.transform, IdentityTransform)
        and (name := schema.find_column_name(part.source_id))
    }
    bounds = {name: _bounds(file, schema.find_field(name)) for name in bounded}
    bounds |= {name: Bounds.constant(value) for name, value in values.items()}
    return DataFile(_listed(file, table.location(), filesystem), file.record_count, values, bounds)


def _bounds(file: manifest.DataFile, field: Any) -> Bounds:
    # A bound that was written before the column's type was widened may not decode.
    with suppress(Exception):
        number, ends = field.field_id, (file.lower_bounds or {}, file.upper_bounds or {})
        low, high = (from_bytes(field.field_type, e[number]) if number in e else None for e in ends)
        return Bounds.of(low, high, (file.null_value_counts or {}).get(number), file.record_count)
    return Bounds()


def _deleted(
    tasks: Sequence[Any], location: str, filesystem: AbstractFileSystem, engine: Engine
) -> dict[str, Integers]:
    """Each file of deletes is read once, by a worker."""
    sources: dict[str, tuple[InputFile, bool, set[str]]] = {}
    for task in tasks:
        for deletes in task.delete_files:
            source = (
                _listed(deletes, location, filesystem),
                deletes.file_format == PUFFIN,
                set[str](),
            )
            sources.setdefault(deletes.file_path, source)[2].add(task.file.file_path)
    batches = in_batches(list(sources.values()), lambda source: source[0].size)
    found: dict[str, list[Integers]] = {}
    for batch in Partitions.of(engine, _read_deletes, batches, filesystem).collect():
        for url, positions in batch:
            found.setdefault(filesystem._strip_protocol(url), []).append(positions)
    return {path: np.unique(np.concatenate(parts)) for path, parts in found.items()}


def _read_deletes(
    sources: Sequence[Deletes], filesystem: AbstractFileSystem
) -> list[tuple[str, Integers]]:
    found = []
    for file, is_puffin, targets in sources:
        if is_puffin:
            with open_unchanged(filesystem, file) as stream:
                vectors = deletion_vectors_from_puffin_file(PuffinFile(stream.read()))
            pairs = [(vector.referenced_data_file, vector.to_vector()) for vector in vectors]
        else:
            with open_parquet(filesystem, file) as reader:
                leaves = leaves_of(reader)
                rows = reader.read_all(leaves["file_path"] + leaves["pos"], use_threads=False)
            grouped = rows.group_by("file_path", use_threads=False).aggregate([("pos", "list")])
            lists = zip(grouped["file_path"], grouped["pos_list"], strict=True)
            pairs = [(url.as_py(), positions.values) for url, positions in lists]
        found += [(url, np.asarray(each, np.int64)) for url, each in pairs if url in targets]
    return found
