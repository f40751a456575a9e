"""What the footers of Parquet files say."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.ingest.files import InputFile, in_batches
from ebdask.ingest.pandas_index import StoredIndex
from ebdask.ingest.parquet.opening import for_each_file, open_parquet
from ebdask.ingest.where.pruning import Bounds

#: Names the columns of a file whose bounds are wanted.
Bounded = Callable[[pa.Schema], Collection[str]]
#: The types whose statistics Arrow gives as values of the column itself.
ORDERED = (
    *(pa.types.is_integer, pa.types.is_float32, pa.types.is_float64, pa.types.is_decimal),
    *(pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view),
    *(pa.types.is_date, pa.types.is_timestamp, pa.types.is_boolean),
)


@dataclass(frozen=True, eq=False)
class FileSchema:
    """Files that follow each other mostly share one, so that it is worked on only once."""

    arrow: pa.Schema

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.arrow.names)

    @cached_property
    def nested(self) -> list[str]:
        return [field.name for field in self.arrow if pa.types.is_nested(field.type)]


@dataclass(frozen=True)
class Footer:
    file: InputFile
    schema: FileSchema
    group_rows: tuple[int, ...]
    #: For each nested column, about how many values a row has.
    list_lengths: Mapping[str, int]
    index: StoredIndex
    #: For each column that was asked for, its bounds in each row group.
    bounds: Mapping[str, Sequence[Bounds]]


def read_footers(
    files: Sequence[InputFile], filesystem: AbstractFileSystem, bounded: Bounded, engine: Engine
) -> list[Footer]:
    batches = in_batches(files, lambda file: 0)
    footers = Partitions.of(engine, _read_footers, batches, filesystem, bounded).collect()
    return [footer for batch in footers for footer in batch]


def _read_footers(
    files: Sequence[InputFile], filesystem: AbstractFileSystem, bounded: Bounded
) -> list[Footer]:
    def read(file: InputFile) -> tuple[pa.Schema, pq.FileMetaData]:
        with open_parquet(filesystem, file) as parquet:
            return parquet.schema_arrow, parquet.metadata

    footers = []
    last, wanted = FileSchema(pa.schema([])), list[str]()
    for file, (schema, metadata) in zip(files, for_each_file(read, files, filesystem), strict=True):
        # Fields' metadata holds their ids, which tell a column from an older one of its name.
        if not (bare := schema.remove_metadata()).equals(last.arrow, check_metadata=True):
            last, wanted = FileSchema(bare), list(bounded(bare))
        groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
        rows = tuple(group.num_rows for group in groups)
        lengths, index = _list_lengths(groups, last.nested), StoredIndex.of(schema, sum(rows))
        bounds = {name: _bounds(name, bare, metadata) for name in wanted}
        footers.append(Footer(file, last, rows, lengths, index, bounds))
    return footers


def _list_lengths(groups: Sequence[pq.RowGroupMetaData], nested: Sequence[str]) -> dict[str, int]:
    if not nested or not groups:
        return {}
    leaves = [groups[0].column(place) for place in range(groups[0].num_columns)]
    values = {
        n: sum(c.num_values for c in leaves if c.path_in_schema.startswith(f"{n}.")) for n in nested
    }
    return {name: max(count // max(groups[0].num_rows, 1), 1) for name, count in values.items()}


def _bounds(name: str, schema: pa.Schema, metadata: pq.FileMetaData) -> list[Bounds]:
    found = [Bounds()] * metadata.num_row_groups
    leaves = [i for i, leaf in enumerate(metadata.schema) if leaf.path == leaf.name == name]
    if len(leaves) != 1 or schema.names.count(name) != 1:
        return found
    kind = schema.field(name).type
    if not any(test(getattr(kind, "value_type", kind)) for test in ORDERED):
        return found
    for place, group in enumerate(map(metadata.row_group, range(len(found)))):
        if (known := group.column(leaves[0]).statistics) is not None:
            # Text may be cut inside a character, and a date may lie beyond Python's.
            with suppress(ValueError, OverflowError, pa.ArrowException):
                low, high = (known.min, known.max) if known.has_min_max else (None, None)
                found[place] = Bounds.of(low, high, known.null_count, group.num_rows)
    return found
