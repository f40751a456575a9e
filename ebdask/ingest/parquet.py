"""Parquet files and lakes, cut into partitions of our own size whatever the files' sizes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.errors import InputError
from ebdask.ingest.files import FileList, InputFile, open_unchanged
from ebdask.ingest.schemas import conform, unify
from ebdask.ingest.source import Chunk, Source, Wanted, partition_rows

FILES_PER_TASK = 250
# A slice of a row group is reached by decoding all before it, so slices are few and large.
SLICES_PER_GROUP = 8
SLICE_CELLS = 40_000_000


@dataclass(frozen=True)
class Footer:
    file: InputFile
    schema: pa.Schema
    group_rows: tuple[int, ...]


@dataclass(frozen=True)
class Span:
    """Consecutive row groups of one file, less the first `skip` rows, and `rows` long."""

    file: InputFile
    groups: tuple[int, ...]
    rows: int
    skip: int | None = None


class ParquetDataset:
    def __init__(self, files: FileList, engine: Engine) -> None:
        self._filesystem, self._engine = files.filesystem, engine
        listed = [file for file in files.files if file.size]
        batches = [listed[i : i + FILES_PER_TASK] for i in range(0, len(listed), FILES_PER_TASK)]
        footers = Partitions.of(engine, _read_footers, batches, files.filesystem).collect()
        self._footers = [footer for batch in footers for footer in batch]
        names = (name for footer in self._footers for name in footer.schema.names)
        self.columns = list(dict.fromkeys(names))

    def load(self, wanted: Wanted) -> Source:
        footers = [footer for footer in self._footers if sum(footer.group_rows)] or self._footers
        schema = unify({footer.file.name: footer.schema for footer in footers}, wanted.columns)
        rows = sum(sum(footer.group_rows) for footer in footers)
        target = partition_rows(rows, len(schema), self._engine.threads)
        spans = (span for footer in footers for span in _spans(footer, target, len(schema)))
        plans = _pack(spans, target)
        chunks = Partitions.of(self._engine, read_parquet, plans, self._filesystem, schema)
        return Source(schema, chunks, rows)


def _read_footers(files: Sequence[InputFile], filesystem: AbstractFileSystem) -> list[Footer]:
    footers = []
    for file in files:
        with open_unchanged(filesystem, file) as stream:
            try:
                parquet = pq.ParquetFile(stream)
            except (pa.ArrowException, OSError) as error:
                raise _unreadable(file) from error
        schema = parquet.schema_arrow.remove_metadata()
        for key in file.hive_values:
            if key not in schema.names:
                schema = schema.append(pa.field(key, pa.string()))
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        footers.append(Footer(file, schema, tuple(group.num_rows for group in groups)))
    return footers


def _spans(footer: Footer, target: int, columns: int) -> Iterator[Span]:
    for group, rows in enumerate(footer.group_rows):
        step = max(target, min(-(-rows // SLICES_PER_GROUP), SLICE_CELLS // columns))
        if rows > 2.2 * target:
            for skip in range(0, rows, step):
                yield Span(footer.file, (group,), min(step, rows - skip), skip)
        elif rows:
            yield Span(footer.file, (group,), rows)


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
            packed.append(Span(span.file, last.groups + span.groups, last.rows + span.rows))
        else:
            packed.append(span)
    yield first_row, packed


def read_parquet(
    plan: tuple[int, list[Span]], filesystem: AbstractFileSystem, schema: pa.Schema
) -> Chunk:
    first_row, spans = plan
    tables = [conform(_read_span(span, filesystem, schema.names), schema) for span in spans]
    table = pa.concat_tables(tables) if tables else schema.empty_table()
    return Chunk(table, first_row, [(span.file.name, span.rows) for span in spans])


def _read_span(span: Span, filesystem: AbstractFileSystem, columns: list[str]) -> pa.Table:
    with open_unchanged(filesystem, span.file) as stream:
        try:
            # Arrow's own file is read without the GIL, and without a copy through Python.
            handle = span.file.path if "local" in filesystem.protocol else stream
            buffer_size = 0 if span.skip is None else 2**20
            with pq.ParquetFile(handle, pre_buffer=False, buffer_size=buffer_size) as parquet:
                present = [name for name in columns if name in parquet.schema_arrow.names]
                table = _read_rows(parquet, span, present)
        except (pa.ArrowInvalid, OSError) as error:
            raise _unreadable(span.file) from error
    found = dict(zip(table.column_names, table.columns, strict=True))
    for key, text in span.file.hive_values.items():
        if key in columns and key not in found:
            found[key] = pa.repeat(pa.scalar(text, pa.string()), span.rows)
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


def _unreadable(file: InputFile) -> InputError:
    return InputError(f"File {file.name} is truncated, damaged or not Parquet. Write it again.")
