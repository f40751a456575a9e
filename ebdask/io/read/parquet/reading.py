"""Read one partition's rows from Parquet files."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate, groupby, islice
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem
from numpy.typing import NDArray

from ebdask.base.arrays import Integers
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.types import without_views
from ebdask.base.errors import InputError
from ebdask.io.read.files import InputFile
from ebdask.io.read.parquet.footers import FileSchema
from ebdask.io.read.parquet.opening import for_each_file, open_parquet
from ebdask.io.read.schemas import conform

MAX_PIECES = 16
#: Few enough to be joined while they are still in the processor's cache.
JOINED_TABLES = 64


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
    schema: FileSchema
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

    @property
    def is_live(self) -> NDArray[np.bool_]:
        found = np.ones(self.rows, bool)
        found[self.deleted - self.start] = False
        return found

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
    keys = ((span.schema, span.recipe.names) for span in plan[1])
    tables = for_each_file(lambda span: _read_span(span, filesystem), plan[1], filesystem)
    return assemble(list(joined_where_alike(zip(keys, tables, strict=True))), plan, schema, labels)


def joined_where_alike(tables: Iterable[tuple[object, pa.Table]]) -> Iterator[pa.Table]:
    """Arrow pays a fixed cost for each piece of a column, so many small tables become one.

    Each comes after a key, which is equal only for tables of one schema.
    """
    for _, group in groupby(tables, itemgetter(0)):
        alike = (table for _, table in group)
        while some := list(islice(alike, JOINED_TABLES)):
            joined = pa.concat_tables(some)
            # Their levels together may be too many for a narrow dictionary, until it is cast.
            with suppress(pa.ArrowInvalid):
                joined = joined.combine_chunks() if len(some) > MAX_PIECES else joined
            yield joined


def assemble(
    stored: Sequence[pa.Table],
    plan: tuple[int, Sequence[Span]],
    schema: pa.Schema,
    labels: frozenset[str],
) -> Chunk:
    """A chunk from the spans' rows as their files store them. A table may hold several spans."""
    first_row, spans = plan
    tables = []
    for rows, alike in _alike(stored, spans):
        try:
            tables.append(conform(_arranged(rows, alike), schema, labels=labels))
        except InputError:
            # One by one, to name the file.
            for span, end in zip(alike, accumulate(span.rows for span in alike), strict=True):
                own = _arranged(rows[end - span.rows : end], [span])
                tables.append(conform(own, schema, span.file.name, labels))
    table = pa.concat_tables(tables) if tables else schema.empty_table()
    if len(spans) > MAX_PIECES:
        table = table.combine_chunks()
    return Chunk(table, first_row, [(span.file.name, span.live_rows) for span in spans])


def read_columns(
    reader: pq.ParquetReader, leaves: Sequence[int], groups: Sequence[int]
) -> pa.Table:
    if not leaves:
        return _without_columns(sum(reader.metadata.row_group(g).num_rows for g in groups))
    return reader.read_row_groups(groups, leaves, use_threads=False)


def _alike(
    stored: Sequence[pa.Table], spans: Sequence[Span]
) -> Iterator[tuple[pa.Table, list[Span]]]:
    """Neighbours that lie in one table and follow one recipe, but for its values."""
    ends = list(accumulate(map(len, stored)))
    placed = zip(spans, accumulate((span.rows for span in spans), initial=0), strict=False)

    def kind(item: tuple[Span, int]) -> tuple[int, Mapping[str, str], list[str]]:
        return bisect_right(ends, item[1]), item[0].recipe.names, list(item[0].recipe.implied)

    for (place, *_), group in groupby(placed, kind):
        alike, starts = zip(*group, strict=True)
        offset = starts[0] - ends[place] + len(stored[place])
        yield stored[place].slice(offset, sum(span.rows for span in alike)), list(alike)


def _arranged(stored: pa.Table, spans: Sequence[Span]) -> pa.Table:
    recipe = spans[0].recipe
    columns = {column: stored[name] for column, name in recipe.names.items()}
    for column, convert in recipe.conversions.items():
        columns[column] = pa.chunked_array(map(convert, columns[column].chunks))
    for column in recipe.implied:
        columns[column] = pa.chunked_array(_implied(s.recipe.implied[column], s) for s in spans)
    table = pa.table(columns) if columns else _without_columns(len(stored))
    if not any(len(span.deleted) for span in spans):
        return table
    return without_views(table).filter(np.concatenate([span.is_live for span in spans]))


def _without_columns(rows: int) -> pa.Table:
    return pa.table({"": pa.nulls(rows)})


def _implied(value: pa.Scalar | range, span: Span) -> pa.Array:
    if isinstance(value, range):
        return pa.array(value.start + value.step * np.arange(span.start, span.start + span.rows))
    return pa.repeat(value, span.rows)


def _read_span(span: Span, filesystem: AbstractFileSystem) -> pa.Table:
    stored = dict.fromkeys(span.recipe.names.values())
    if not (leaves := [leaf for name in stored for leaf in span.schema.leaves[name]]):
        return _without_columns(span.rows)
    with open_parquet(filesystem, span.file, streams=span.skip is not None) as reader:
        if span.skip is None:
            return read_columns(reader, leaves, span.groups)
        return _read_slice(reader, leaves, span, span.skip)


def _read_slice(reader: pq.ParquetReader, leaves: Sequence[int], span: Span, skip: int) -> pa.Table:
    batches, position, stop = [], 0, skip + span.rows
    # Wide rows make short slices, and a batch takes several times its size while it is decoded.
    size = int(np.clip(span.rows // 8, 1024, 65_536))
    for batch in reader.iter_batches(size, span.groups, leaves, use_threads=False):
        if position + len(batch) > skip:
            start = max(skip - position, 0)
            batches.append(batch.slice(start, stop - position - start))
        position += len(batch)
        if position >= stop:
            break
    return pa.Table.from_batches(batches)
