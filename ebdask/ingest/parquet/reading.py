"""Read one partition's rows from Parquet files."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.arrays import Integers
from ebdask.errors import InputError
from ebdask.ingest.files import InputFile
from ebdask.ingest.parquet.opening import for_each_file, open_parquet
from ebdask.ingest.schemas import conform
from ebdask.ingest.source import Chunk
from ebdask.ingest.views import without_views

# Arrow's kernels pay a fixed cost for each piece of a column.
MAX_PIECES = 16


@dataclass(frozen=True)
class Recipe:
    """Where a file's wanted columns come from."""

    #: The file's own name for each one that it stores.
    names: Mapping[str, str]
    #: For others: the value in every row, or a value for each row of the file.
    implied: Mapping[str, pa.Scalar | range] = field(default_factory=dict)
    #: For stored columns that a cast would not bring to their type.
    conversions: Mapping[str, Callable[[pa.Array], pa.Array]] = field(default_factory=dict)


@dataclass(frozen=True)
class Span:
    """Consecutive rows of one file: whole row groups, or one of them less its first `skip` rows."""

    file: InputFile
    recipe: Recipe
    groups: tuple[int, ...]
    #: The position of its first row in the file.
    start: int
    rows: int
    #: Positions in the file, in order.
    deleted: Integers
    skip: int | None = None

    @property
    def live_rows(self) -> int:
        return self.rows - len(self.deleted)

    def follows(self, other: "Span") -> bool:
        are_whole = self.skip is other.skip is None
        return are_whole and self.file is other.file and self.start == other.start + other.rows

    def extended(self, other: "Span") -> "Span":
        groups, deleted = self.groups + other.groups, np.concatenate([self.deleted, other.deleted])
        return replace(self, groups=groups, rows=self.rows + other.rows, deleted=deleted)


def read_parquet(
    plan: tuple[int, Sequence[Span]],
    filesystem: AbstractFileSystem,
    schema: pa.Schema,
    labels: frozenset[str],
) -> Chunk:
    first_row, spans = plan
    read = for_each_file(lambda span: _read_span(span, filesystem), spans, filesystem)
    tables = list(_conformed(spans, read, schema, labels))
    table = pa.concat_tables(tables) if tables else schema.empty_table()
    if len(spans) > MAX_PIECES:
        table = table.combine_chunks()
    return Chunk(table, first_row, [(span.file.name, span.live_rows) for span in spans])


def _conformed(
    spans: Sequence[Span], tables: Sequence[pa.Table], schema: pa.Schema, labels: Collection[str]
) -> Iterator[pa.Table]:
    """Neighbours with one schema are cast together, and alone only to name the one that fails."""
    for _, alike in groupby(zip(spans, tables, strict=True), lambda pair: pair[1].schema):
        pairs = list(alike)
        try:
            yield conform(pa.concat_tables(table for _, table in pairs), schema, labels=labels)
        except InputError:
            yield from (conform(table, schema, span.file.name, labels) for span, table in pairs)


def _read_span(span: Span, filesystem: AbstractFileSystem) -> pa.Table:
    recipe, stored = span.recipe, list(dict.fromkeys(span.recipe.names.values()))
    if stored:
        with open_parquet(filesystem, span.file, streams=span.skip is not None) as parquet:
            table = _read_rows(parquet, span, stored)
        if not table.column_names == stored == list(recipe.names):
            table = pa.table({column: table[name] for column, name in recipe.names.items()})
    else:
        table = pa.table({"": pa.nulls(span.rows)})
    for column, convert in recipe.conversions.items():
        converted = pa.chunked_array([convert(piece) for piece in table[column].chunks])
        table = table.set_column(table.column_names.index(column), column, converted)
    for column, value in recipe.implied.items():
        table = table.append_column(column, _implied(value, span))
    if len(span.deleted):
        is_live = np.ones(span.rows, bool)
        is_live[span.deleted - span.start] = False
        table = without_views(table).filter(is_live)
    return table


def _implied(value: pa.Scalar | range, span: Span) -> pa.Array:
    if isinstance(value, range):
        return pa.array(value.start + value.step * np.arange(span.start, span.start + span.rows))
    return pa.repeat(value, span.rows)


def _read_rows(parquet: pq.ParquetFile, span: Span, columns: list[str]) -> pa.Table:
    if span.skip is None:
        return parquet.read_row_groups(span.groups, columns, use_threads=False)
    batches, position, stop = [], 0, span.skip + span.rows
    for batch in parquet.iter_batches(65_536, span.groups, columns, use_threads=False):
        if position + len(batch) > span.skip:
            start = max(span.skip - position, 0)
            batches.append(batch.slice(start, stop - position - start))
        position += len(batch)
        if position >= stop:
            break
    return pa.Table.from_batches(batches)
