"""The one type that suits a column in all the files of a lake."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc
from fsspec import AbstractFileSystem

from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.read.files import InputFile, in_batches
from ebdask.io.read.parquet.opening import leaves_of, open_parquet
from ebdask.io.read.schemas import WIDE_INTEGER, common_type


@dataclass(frozen=True)
class Stored:
    """One column of files that share a schema, under their own name for it."""

    files: Sequence[InputFile]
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
        if pa.types.is_dictionary(kind) and sum(len(item.files) for item in stored) > 1:
            # The files' levels together may be too many for the index that suits each.
            return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
        return kind
    stored = [replace(item, files=[file]) for item in stored for file in item.files]
    batches = in_batches(stored, lambda item: item.files[0].size)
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
    for item in stored:
        first_with.setdefault(item.type, item.files[0].name)
    return common_type(column, first_with)


def _all_integers(stored: Sequence[Stored]) -> bool:
    return not any(pa.types.is_decimal(item.type) for item in stored)


def _read_ranges(stored: Sequence[Stored], filesystem: AbstractFileSystem) -> list[list[int]]:
    return [_range(item, filesystem) for item in stored]


def _range(item: Stored, filesystem: AbstractFileSystem) -> list[int]:
    """The least and greatest integer; [0] for other values; and nothing if all are null."""
    ends: list[int] = []
    with open_parquet(filesystem, item.files[0], streams=True) as reader:
        groups, leaves = range(reader.num_row_groups), leaves_of(reader)[item.name]
        for batch in reader.iter_batches(65_536, groups, leaves, use_threads=False):
            values = batch[item.name]
            if values.null_count == len(values):
                continue
            if not pa.types.is_integer(values.type):
                return [0]
            ends += pc.min_max(values).as_py().values()
    return [min(ends), max(ends)] if ends else []
