"""The one type that suits a column in all the files of a lake."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.errors import InputError
from ebdask.ingest.files import InputFile, in_batches
from ebdask.ingest.parquet.opening import open_parquet
from ebdask.ingest.schemas import WIDE_INTEGER, common_type


@dataclass(frozen=True, slots=True)
class Stored:
    """One column of one file, under the file's own name for it."""

    file: InputFile
    name: str
    type: pa.DataType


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


def _read_ranges(stored: Sequence[Stored], filesystem: AbstractFileSystem) -> list[list[int]]:
    return [_range(item, filesystem) for item in stored]


def _range(item: Stored, filesystem: AbstractFileSystem) -> list[int]:
    """The least and greatest integer; [0] for other values; and nothing if all are null."""
    ends: list[int] = []
    with open_parquet(filesystem, item.file, streams=True) as parquet:
        for batch in parquet.iter_batches(columns=[item.name], use_threads=False):
            values = batch[item.name]
            if values.null_count == len(values):
                continue
            if not pa.types.is_integer(values.type):
                return [0]
            ends += pc.min_max(values).as_py().values()
    return [min(ends), max(ends)] if ends else []
