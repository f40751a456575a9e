"""What every reader provides: the column names at once, and then typed Arrow partitions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Mask
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.missing import without_missing_values
from ebdask.base.arrow.structs import Path, fields_of, holders_of, paths_to, picked
from ebdask.base.summary import WarningCode
from ebdask.engine.partitions import Partitions, task

#: Enough work to hide a task's overhead, in at most 64 MB of float64.
PARTITION_ROWS = 500_000
PARTITION_CELLS = 8_000_000


@dataclass(frozen=True)
class Wanted:
    """The columns to load. Readers of untyped files need the roles to choose types."""

    columns: tuple[str, ...]
    #: Ids, groups and declared levels. They stay as typed, so `007` is not 7.
    labels: frozenset[str] = frozenset()
    #: Estimates and noise. One that holds other text arrives as text, with its numbers in plain
    #: notation, so that `prepare` can count and name the bad rows.
    numeric: frozenset[str] = frozenset()
    #: The labels that fix the folds.
    ids: frozenset[str] = frozenset()
    groups: frozenset[str] = frozenset()
    #: Columns that are only copied to the output, and so keep an agency's words.
    copied: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Source:
    """The wanted columns, in at least one chunk. Every chunk has exactly this schema."""

    schema: pa.Schema
    chunks: Partitions[Chunk]
    rows: int
    #: Sentences on whatever the reader had to decide or fill in.
    notes: tuple[str, ...] = ()
    #: Those of its decisions that may have lost a row.
    warnings: tuple[tuple[WarningCode, str], ...] = ()
    #: The index of a pandas input.
    index: Any = None
    #: The columns of a text file in which every value is written as a list, in square brackets.
    bracketed: frozenset[str] = frozenset()
    #: The columns of a text file in which agencies' codes were read as missing.
    coded: frozenset[str] = frozenset()
    #: Loads the same input's columns that have no role, as labels. None if it has none.
    other_columns: Callable[[], "Source"] | None = None
    #: A Delta table's version, or an Iceberg table's snapshot id.
    table_version: int | None = None
    #: With `where` or `latest`: the rows left out, and the files whose rows were not even counted.
    excluded_rows: int | None = None
    unopened_files: int = 0
    #: The columns by whose values `where` may have left rows out.
    chosen_by: frozenset[str] = frozenset()

    def only(self, columns: Sequence[str], test: Callable[..., Mask], *arguments: Any) -> "Source":
        """These columns of the rows for which `test(chunk, *arguments)` holds."""
        # Rows are numbered once they are counted, so they are kept rather than read again.
        passed = self.chunks.map(_passing, columns, test, *arguments).keep()
        sizes, index = passed.map(rows_of).collect(), self.index
        if index is not None:
            index = index[np.concatenate(self.chunks.map(test, *arguments).collect())]
        return replace(
            self,
            schema=pa.schema([self.schema.field(name) for name in columns]),
            chunks=regrouped(passed, sizes, len(columns)),
            rows=sum(sizes),
            index=index,
            excluded_rows=(self.excluded_rows or 0) + self.rows - sum(sizes),
        )

    @property
    def described(self) -> Any:
        """Its keys of `run.json`."""
        found = {"table_version": self.table_version, "excluded_rows": self.excluded_rows}
        found["unopened_files"] = None if self.excluded_rows is None else self.unopened_files
        return {key: value for key, value in found.items() if value is not None}


class Dataset(Protocol):
    """An opened input whose rows have not been read yet."""

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def structs(self) -> Mapping[str, pa.DataType]:
        """The columns that hold structs, with their types."""

    def load(self, wanted: Wanted) -> Source: ...


@dataclass(frozen=True)
class Wrapper:
    """The base of a dataset that has another's columns, and changes what it loads."""

    dataset: Dataset

    @property
    def columns(self) -> Sequence[str]:
        return self.dataset.columns

    @property
    def structs(self) -> Mapping[str, pa.DataType]:
        return self.dataset.structs


def cut_up(chunks: Partitions[Chunk], sizes: Sequence[int], most: int) -> Partitions[Chunk]:
    """In pieces of at most `most` rows. The chunks are kept, so each is made once for them all."""
    kept = zip(chunks.keep().tasks, sizes, strict=True)
    pieces = [(task, range(s, s + most)) for task, size in kept for s in range(0, size, most)]
    tasks, spans = zip(*pieces, strict=True)
    return Partitions[Chunk](chunks.engine, tasks).map_with(Chunk.rows_in, spans)


def rows_of(chunk: Chunk) -> int:
    return len(chunk.table)


def partition_rows(rows: int, columns: int, threads: int) -> int:
    """Rows in a partition: few enough for memory, and to give every thread some work."""
    for_memory = min(PARTITION_ROWS, PARTITION_CELLS // max(columns, 1))
    for_threads = max(-(-rows // (2 * threads)), 25_000)
    return max(min(for_memory, for_threads), 1)


def regrouped(chunks: Partitions[Chunk], sizes: Sequence[int], columns: int) -> Partitions[Chunk]:
    """With small partitions joined, since each would cost tasks, and their rows numbered anew."""
    target = partition_rows(sum(sizes), columns, chunks.engine.threads)
    joined = (
        task(_joined, start, *(chunks.tasks[place] for place in places))
        for start, places in runs_of_pieces(sizes, target)
    )
    return Partitions(chunks.engine, joined)


def runs_of_pieces(sizes: Sequence[int], target: int) -> list[tuple[int, list[int]]]:
    """Neighbours with about `target` rows together: the first row and the places of each run.

    An empty piece is left out, unless it is the very first.
    """
    groups, starts, position = [[0]], [0], sizes[0]
    for place, size in enumerate(sizes[1:], 1):
        if size and position > starts[-1] and position + size - starts[-1] > target:
            groups.append([])
            starts.append(position)
        groups[-1] += [place] if size else []
        position += size
    return list(zip(starts, groups, strict=True))


def _passing(
    chunk: Chunk, columns: Sequence[str], test: Callable[..., Mask], *arguments: Any
) -> Chunk:
    return chunk.where(test(chunk, *arguments), columns)


def _joined(first_row: int, *chunks: Chunk) -> Chunk:
    origins = [origin for chunk in chunks for origin in chunk.origins]
    return Chunk(pa.concat_tables(chunk.table for chunk in chunks), first_row, origins)


@dataclass(frozen=True)
class WithFields(Wrapper):
    @cached_property
    def _paths(self) -> dict[str, Path]:
        return paths_to(self.dataset.columns, self.dataset.structs)

    @property
    def columns(self) -> Sequence[str]:
        return list(self._paths)

    @property
    def structs(self) -> Mapping[str, pa.DataType]:
        inner = {
            name: kind
            for name, (path, kind) in fields_of(self.dataset.structs).items()
            if pa.types.is_struct(kind) and self._paths[name] == path
        }
        return {**self.dataset.structs, **inner}

    def load(self, wanted: Wanted) -> Source:
        paths = {name: self._paths[name] for name in wanted.columns}
        source = self.dataset.load(replace(wanted, columns=holders_of(paths)))
        schema = picked(Chunk(source.schema.empty_table(), 0), paths).table.schema
        return replace(source, schema=schema, chunks=source.chunks.map(picked, paths))


@dataclass(frozen=True)
class WithoutMissing(Wrapper):
    missing: Sequence[str]

    def load(self, wanted: Wanted) -> Source:
        source, keys = self.dataset.load(wanted), wanted.ids | wanted.groups
        return replace(source, chunks=source.chunks.map(without_missing_values, self.missing, keys))
