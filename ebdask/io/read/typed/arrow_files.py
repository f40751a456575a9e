"""Feather, and Arrow's IPC files and streams."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
import pyarrow as pa
from fsspec import AbstractFileSystem
from pyarrow import feather, ipc

from ebdask.base.arrow.frames import StoredIndex, with_index_named
from ebdask.base.arrow.types import without_views
from ebdask.base.errors import InputError
from ebdask.io.read.files import InputFile
from ebdask.io.read.typed.dataset import Contents
from ebdask.io.read.unchanged import open_unchanged

FILE_MARK, FIRST_FEATHER_MARK = b"ARROW1", b"FEA1"
STREAM_MARK = b"\xff\xff\xff\xff"
#: A stream that was cut between two batches lacks only this.
STREAM_END = STREAM_MARK + bytes(4)
#: How much of a file one task reads.
PART_BYTES = 128 * 2**20


@dataclass(frozen=True)
class ArrowReader:
    filesystem: AbstractFileSystem

    def inspect(self, file: InputFile) -> Contents:
        with self._open(file) as (stream, mark):
            schema, batches = _schema(stream, mark)
            has_range = b'"range"' in (schema.metadata or {}).get(b"pandas", b"")
            index = StoredIndex.of(schema, len(_table(stream, mark, [0])) if has_range else -1)
        names = (*(index.names.get(name, name) for name in schema.names), *index.ranges)
        parts = 1 if index.ranges else max(min(-(-file.size // PART_BYTES), batches), 1)
        return Contents(file, names, parts, schema)

    def read(
        self, contents: Contents, part: int, places: Sequence[int], as_numbers: Collection[int]
    ) -> pa.Table:
        stored = sorted({place for place in places if place < len(contents.schema)}) or [0]
        with self._open(contents.file) as (stream, mark):
            table = _table(stream, mark, stored, part, contents.parts)
            table.validate(full=True)
        table = with_index_named(table)
        return without_views(table.select([contents.columns[place] for place in places]))

    @contextmanager
    def _open(self, file: InputFile) -> Iterator[tuple[IO[bytes], bytes]]:
        with open_unchanged(self.filesystem, file) as stream:
            mark = stream.read(len(FILE_MARK))
            try:
                if mark.startswith(STREAM_MARK):
                    stream.seek(max(file.size - len(STREAM_END), 0))
                    if stream.read() != STREAM_END:
                        raise pa.ArrowInvalid
                yield stream, mark
            except (pa.ArrowException, OSError) as error:
                # Arrow's own OSError has no number, unlike that of a disk.
                if getattr(error, "errno", None):
                    raise
                raise InputError(
                    f"File {file.name} is truncated, damaged or not an Arrow file. Write it again."
                ) from error


def _schema(stream: IO[bytes], mark: bytes) -> tuple[pa.Schema, int]:
    """The file's schema, and the number of batches that can be read separately."""
    stream.seek(0)
    if mark == FILE_MARK:
        reader = ipc.open_file(stream)
        return reader.schema, reader.num_record_batches
    is_first_feather = mark.startswith(FIRST_FEATHER_MARK)
    return (feather.read_table(stream) if is_first_feather else ipc.open_stream(stream)).schema, 1


def _table(
    stream: IO[bytes], mark: bytes, places: list[int], part: int = 0, parts: int = 1
) -> pa.Table:
    stream.seek(0)
    if mark.startswith(FIRST_FEATHER_MARK):
        return feather.read_table(stream, places, use_threads=False)
    options = ipc.IpcReadOptions(included_fields=places, use_threads=False)
    if mark != FILE_MARK:
        return ipc.open_stream(stream, options=options).read_all()
    reader = ipc.open_file(stream, options=options)
    chosen = np.array_split(np.arange(reader.num_record_batches), parts)[part]
    return pa.Table.from_batches(map(reader.get_batch, chosen.tolist()), reader.schema)
