"""What the footers of Parquet files say, and the one schema that suits them all."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.errors import InputError
from ebdask.ingest.files import FileList, InputFile, in_batches, open_unchanged
from ebdask.ingest.schemas import WIDE_INTEGER, common_type


@dataclass(frozen=True)
class Footer:
    file: InputFile
    names: tuple[str, ...]
    types: tuple[pa.DataType, ...]
    group_rows: tuple[int, ...]
    structs: Mapping[str, pa.DataType]
    #: For each nested column, about how many values a row has.
    list_lengths: Mapping[str, int]


@dataclass(frozen=True)
class Stored:
    """One column of one file, under the file's own name for it."""

    file: InputFile
    name: str
    type: pa.DataType


@contextmanager
def open_parquet(
    filesystem: AbstractFileSystem, file: InputFile, buffer_size: int = 0
) -> Iterator[pq.ParquetFile]:
    with open_unchanged(filesystem, file) as stream:
        # Arrow's own file is read without the GIL, and without a copy through Python.
        handle = file.path if "local" in filesystem.protocol else stream
        try:
            with pq.ParquetFile(handle, pre_buffer=False, buffer_size=buffer_size) as parquet:
                yield parquet
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            # Arrow's OSError for bad content has no number, unlike that of a disk or a network.
            if getattr(error, "errno", None):
                raise
            raise InputError(
                f"File {file.name} is truncated, damaged or not Parquet. Write it again."
            ) from error


def read_footers(files: FileList, engine: Engine) -> list[Footer]:
    batches = in_batches(files.files, lambda file: 0)
    footers = Partitions.of(engine, _read_footers, batches, files.filesystem).collect()
    return [footer for batch in footers for footer in batch]


def lake_type(
    column: str, stored: Sequence[Stored], filesystem: AbstractFileSystem, engine: Engine
) -> pa.DataType:
    """The column's type across files. Values are read only where the footers disagree."""
    try:
        kind = _common(column, stored)
    except InputError:
        kind = None
    if kind is not None and (kind != WIDE_INTEGER or not _all_integers(stored)):
        if pa.types.is_dictionary(kind) and len(stored) > 1:
            # The files' levels together may be too many for the index that suits each.
            return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
        return kind
    batches = in_batches(stored, lambda item: item.file.size)
    found = Partitions.of(engine, _read_ranges, batches, filesystem).collect()
    ranges = [extremes for batch in found for extremes in batch]
    # Writers give an arbitrary type to a column without values.
    filled = [item for item, extremes in zip(stored, ranges, strict=True) if extremes]
    kind = _common(column, filled or stored[:1])
    if kind != WIDE_INTEGER or not _all_integers(filled):
        return kind
    ends = [end for extremes in ranges for end in extremes]
    return pa.int64() if max(ends) < 2**63 else pa.uint64() if min(ends) >= 0 else pa.string()


def _common(column: str, stored: Sequence[Stored]) -> pa.DataType:
    first_with: dict[pa.DataType, str] = {}
    previous = None
    for item in stored:
        # Hashing a type is slow, and neighbours mostly share the very same object.
        if item.type is not previous:
            first_with.setdefault(previous := item.type, item.file.name)
    return common_type(column, first_with)


def _all_integers(stored: Sequence[Stored]) -> bool:
    return not any(pa.types.is_decimal(item.type) for item in stored)


def _read_footers(files: Sequence[InputFile], filesystem: AbstractFileSystem) -> list[Footer]:
    footers = []
    last = pa.schema([])
    names: tuple[str, ...] = ()
    types: tuple[pa.DataType, ...] = ()
    nested: dict[str, pa.DataType] = {}
    for file in files:
        with open_parquet(filesystem, file) as parquet:
            schema, metadata = parquet.schema_arrow, parquet.metadata
        if not schema.equals(last):
            last, names, types = schema, tuple(schema.names), tuple(schema.types)
            nested = {f.name: f.type for f in schema if pa.types.is_nested(f.type)}
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        rows = tuple(group.num_rows for group in groups)
        structs = {name: kind for name, kind in nested.items() if pa.types.is_struct(kind)}
        footers.append(Footer(file, names, types, rows, structs, _list_lengths(metadata, nested)))
    return footers


def _list_lengths(metadata: pq.FileMetaData, nested: Collection[str]) -> dict[str, int]:
    if not nested or metadata.num_rows == 0:
        return {}
    group = metadata.row_group(0)
    leaves = [group.column(place) for place in range(group.num_columns)]
    values = {
        n: sum(c.num_values for c in leaves if c.path_in_schema.startswith(f"{n}.")) for n in nested
    }
    return {name: max(count // max(group.num_rows, 1), 1) for name, count in values.items()}


def _read_ranges(stored: Sequence[Stored], filesystem: AbstractFileSystem) -> list[list[int]]:
    return [_range(item, filesystem) for item in stored]


def _range(item: Stored, filesystem: AbstractFileSystem) -> list[int]:
    """The least and greatest integer; [0] for other values; and nothing if all are null."""
    ends: list[int] = []
    with open_parquet(filesystem, item.file, 2**20) as parquet:
        for batch in parquet.iter_batches(columns=[item.name], use_threads=False):
            values = batch[item.name]
            if values.null_count == len(values):
                continue
            if not pa.types.is_integer(values.type):
                return [0]
            ends += pc.min_max(values).as_py().values()
    return [min(ends), max(ends)] if ends else []
