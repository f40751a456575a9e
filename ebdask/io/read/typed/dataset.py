"""Typed files as partitions with one schema."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Protocol

import pyarrow as pa

from ebdask.base.arrow.chunk import Chunk
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.read.files import InputFile, in_batches
from ebdask.io.read.schemas import Headers, conform, struct_types, unify_tables
from ebdask.io.read.source import Source, Wanted, cut_up, partition_rows, regrouped


@dataclass(frozen=True)
class Contents:
    file: InputFile
    columns: tuple[str, ...]
    #: How many pieces it is read in.
    parts: int = 1
    #: If the file states one before it is read.
    schema: pa.Schema = field(default_factory=lambda: pa.schema([]))


#: A file, which of its parts, and where the wanted columns are in it.
Piece = tuple[Contents, int, Mapping[str, int]]


class TypedReader(Protocol):
    def inspect(self, file: InputFile) -> Contents: ...

    def read(
        self, contents: Contents, part: int, places: Sequence[int], as_numbers: Collection[int]
    ) -> pa.Table:
        """The columns at `places`. Those `as_numbers` keep their codes, whatever their labels."""


class TypedDataset:
    def __init__(
        self,
        files: Sequence[InputFile],
        folder_types: Mapping[str, pa.DataType],
        reader: TypedReader,
        engine: Engine,
    ) -> None:
        self._folder_types, self._reader, self._engine = folder_types, reader, engine
        batches = in_batches(files, lambda file: file.size)
        found = Partitions.of(engine, _inspect, batches, reader).collect()
        self._files = [contents for batch in found for contents in batch]
        self.headers = Headers((contents.file, contents.columns) for contents in self._files)
        self.columns = list(dict.fromkeys([*self.headers.stored, *folder_types]))
        self.structs = struct_types({each.file.name: each.schema for each in self._files})

    def load(self, wanted: Wanted) -> Source:
        notes = self.headers.check(wanted)
        pieces = [
            (contents, part, self.headers.positions(contents.columns, wanted.columns))
            for contents in self._files
            for part in range(contents.parts)
        ]
        arguments = self._reader, wanted, self._folder_types
        tables = Partitions.of(self._engine, _read, pieces, *arguments).keep()
        names = [contents.file.name for contents, _, _ in pieces]
        schema, sizes = unify_tables(tables, names, wanted.columns)
        places = zip(names, accumulate([0, *sizes]), strict=False)
        chunks = tables.map_with(_chunk, places, schema, wanted.labels)
        most = partition_rows(sum(sizes), len(schema), self._engine.threads)
        if max(sizes) > most:
            return Source(schema, cut_up(chunks, sizes, most), sum(sizes), tuple(notes))
        return Source(schema, regrouped(chunks, sizes, len(schema)), sum(sizes), tuple(notes))


def _inspect(files: Sequence[InputFile], reader: TypedReader) -> list[Contents]:
    return [reader.inspect(file) for file in files]


def _read(
    piece: Piece, reader: TypedReader, wanted: Wanted, folder_types: Mapping[str, pa.DataType]
) -> pa.Table:
    contents, part, positions = piece
    as_numbers = [place for name, place in positions.items() if name in wanted.numeric]
    table = reader.read(contents, part, list(positions.values()) or [0], as_numbers)
    columns = dict(zip(positions, table.columns, strict=False))
    for name in wanted.columns:
        if name not in columns:
            text = pa.scalar(contents.file.hive_values.get(name) or None, pa.string())
            value = text.cast(folder_types[name]) if text.is_valid else None
            columns[name] = pa.repeat(value, len(table))
    return pa.table(columns)


def _chunk(
    table: pa.Table, place: tuple[str, int], schema: pa.Schema, labels: frozenset[str]
) -> Chunk:
    name, first_row = place
    return Chunk(conform(table, schema, name, labels), first_row, [(name, len(table))])
