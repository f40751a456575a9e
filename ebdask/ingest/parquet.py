"""Parquet files and lakes, cut into partitions of our own size whatever the files' sizes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.errors import InputError
from ebdask.ingest.drift import Header, Headers
from ebdask.ingest.files import FILES_PER_TASK, FileList, InputFile
from ebdask.ingest.footers import Footer, Stored, lake_type, open_parquet, read_footers
from ebdask.ingest.hive import hive_types
from ebdask.ingest.schemas import conform, unify
from ebdask.ingest.source import Chunk, Source, Wanted, partition_rows

# A slice of a row group is reached by decoding all before it, so slices are few and large.
SLICES_PER_GROUP = 8
SLICE_CELLS = 40_000_000
# Arrow's kernels pay a fixed cost for each piece of a column.
MAX_PIECES = 16
# Files this small cost more to open than to hold, so many of them are read only once.
TINY_FILE_ROWS = 2_000


@dataclass(frozen=True)
class Span:
    """Consecutive row groups of one file, less the first `skip` rows, and `rows` long."""

    file: InputFile
    #: The file's own name for each wanted column that it has.
    names: Mapping[str, str]
    groups: tuple[int, ...]
    rows: int
    skip: int | None = None


class ParquetDataset:
    def __init__(self, files: FileList, engine: Engine, notes: Sequence[str] = ()) -> None:
        self._filesystem, self._engine, self._notes = files.filesystem, engine, notes
        footers = read_footers(files, engine)
        # Writers give arbitrary columns and types to a file without rows.
        self._footers = [footer for footer in footers if sum(footer.group_rows)] or footers
        self._headers = Headers((footer.file, footer.names) for footer in self._footers)
        self.columns = self._headers.columns
        self.structs = self._struct_types()

    def _struct_types(self) -> dict[str, pa.DataType]:
        """With every file's fields. One that fits no single type is refused if it is used."""
        schemas = {f.file.name: pa.schema(f.structs) for f in self._footers if f.structs}
        names, structs = {name for footer in self._footers for name in footer.structs}, {}
        for name in sorted(names & set(self.columns)):
            with suppress(InputError):
                [structs[name]] = unify(schemas, [name]).types
        return structs

    def load(self, wanted: Wanted) -> Source:
        notes = (*self._notes, *self._headers.check(wanted))
        headers = {footer.names for footer in self._footers}
        positions = {h: self._headers.positions(h, wanted.columns) for h in headers}
        names = {h: {column: h[place] for column, place in positions[h].items()} for h in headers}
        schema = self._schema(wanted.columns, positions)
        rows = sum(sum(footer.group_rows) for footer in self._footers)
        cells = sum(max(f.list_lengths.get(n, 1) for f in self._footers) for n in schema.names)
        target = partition_rows(rows, cells, self._engine.threads)
        spans = (
            span
            for footer in self._footers
            for span in _spans(footer, names[footer.names], target, cells)
        )
        plans = _pack(spans, target)
        chunks = Partitions.of(
            self._engine, read_parquet, plans, self._filesystem, schema, wanted.labels
        )
        if len(self._footers) > max(FILES_PER_TASK, rows / TINY_FILE_ROWS):
            chunks = chunks.keep()
        return Source(schema, chunks, rows, notes)

    def _schema(
        self, columns: Sequence[str], positions: Mapping[Header, Mapping[str, int]]
    ) -> pa.Schema:
        stored: dict[str, list[Stored]] = {}
        for footer in self._footers:
            for column, place in positions[footer.names].items():
                item = Stored(footer.file, footer.names[place], footer.types[place])
                stored.setdefault(column, []).append(item)
        types = hive_types(footer.file for footer in self._footers)
        for column, items in stored.items():
            types[column] = lake_type(column, items, self._filesystem, self._engine)
        return pa.schema([(column, types[column]) for column in columns])


def _spans(footer: Footer, names: Mapping[str, str], target: int, columns: int) -> Iterator[Span]:
    for group, rows in enumerate(footer.group_rows):
        step = max(target, min(-(-rows // SLICES_PER_GROUP), SLICE_CELLS // max(columns, 1)))
        if rows > 2.2 * target:
            for skip in range(0, rows, step):
                yield Span(footer.file, names, (group,), min(step, rows - skip), skip)
        elif rows:
            yield Span(footer.file, names, (group,), rows)


def _pack(spans: Iterator[Span], target: int) -> Iterator[tuple[int, list[Span]]]:
    """Consecutive spans of about `target` rows together, with the position of their first row."""
    first_row, rows = 0, 0
    packed: list[Span] = []
    for span in spans:
        if packed and (rows + span.rows > target or len(packed) == FILES_PER_TASK):
            yield first_row, packed
            first_row, rows, packed = first_row + rows, 0, []
        rows += span.rows
        if packed and packed[-1].file == span.file and packed[-1].skip is span.skip is None:
            last = packed.pop()
            packed.append(
                replace(span, groups=last.groups + span.groups, rows=last.rows + span.rows)
            )
        else:
            packed.append(span)
    yield first_row, packed


def read_parquet(
    plan: tuple[int, list[Span]],
    filesystem: AbstractFileSystem,
    schema: pa.Schema,
    labels: frozenset[str],
) -> Chunk:
    first_row, spans = plan
    tables = [
        conform(_read_span(span, filesystem, schema.names), schema, span.file.name, labels)
        for span in spans
    ]
    table = pa.concat_tables(tables) if tables else schema.empty_table()
    if len(tables) > MAX_PIECES:
        table = table.combine_chunks()
    return Chunk(table, first_row, [(span.file.name, span.rows) for span in spans])


def _read_span(span: Span, filesystem: AbstractFileSystem, columns: list[str]) -> pa.Table:
    with open_parquet(filesystem, span.file, 0 if span.skip is None else 2**20) as parquet:
        table = _read_rows(parquet, span, list(span.names.values()))
    found = {column: table[name] for column, name in span.names.items()}
    for key, text in span.file.hive_values.items():
        if key in columns and key not in found:
            found[key] = pa.repeat(pa.scalar(text or None, pa.string()), span.rows)
    return pa.table(found or {"": pa.nulls(span.rows)})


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
