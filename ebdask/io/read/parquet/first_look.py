"""Read every file's footer. Many small files give their rows too, so that each is opened once."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from math import ceil

import pyarrow as pa
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions, unzip
from ebdask.io.read.files import BYTES_PER_TASK, FILES_PER_TASK, InputFile, in_batches
from ebdask.io.read.parquet.footers import FileSchema, Footer, FooterReader, Picker
from ebdask.io.read.parquet.opening import for_each_file, open_parquet
from ebdask.io.read.parquet.reading import joined_where_alike, read_columns

#: A file of this size takes about as long to open as to decode.
SMALL_FILE_BYTES = 2**17


@dataclass(frozen=True)
class Fetched:
    """The rows of small files, kept on the workers."""

    #: Which of a file's columns were read.
    picker: Picker
    #: The files of each partition, and their rows as they are stored.
    batches: Sequence[Sequence[InputFile]]
    tables: Partitions[list[pa.Table]]


def first_look(
    files: Sequence[InputFile],
    filesystem: AbstractFileSystem,
    bounded: Picker,
    likely: Picker | None,
    engine: Engine,
) -> tuple[list[Footer], Fetched | None]:
    """Footers have bounds for the `bounded` columns. The `likely` ones may be read at once."""
    if likely is None or not are_many_and_small(files):
        batches = list(in_batches(files, lambda file: 0))
        footers, fetched = Partitions.of(engine, _footers, batches, filesystem, bounded), None
    else:
        # As many tasks for every thread, or some would idle during the last.
        turns = sum(file.size for file in files) / (BYTES_PER_TASK * engine.threads)
        step = ceil(len(files) / (max(ceil(turns), 2) * engine.threads))
        batches = [list(files[start : start + step]) for start in range(0, len(files), step)]
        footers, tables = unzip(
            Partitions.of(engine, _with_rows, batches, filesystem, likely).keep()
        )
        fetched = Fetched(likely, batches, tables)
    return [footer for batch in footers.collect() for footer in batch], fetched


def are_many_and_small(files: Collection[InputFile]) -> bool:
    size = sum(file.size or 0 for file in files)
    return len(files) > max(FILES_PER_TASK, size / SMALL_FILE_BYTES)


def _footers(
    files: Sequence[InputFile], filesystem: AbstractFileSystem, bounded: Picker
) -> list[Footer]:
    footers = FooterReader(bounded)

    def read(file: InputFile) -> Footer:
        with open_parquet(filesystem, file, is_last=False) as reader:
            return footers.read(reader, file)

    return list(for_each_file(read, files, filesystem))


def _with_rows(
    files: Sequence[InputFile], filesystem: AbstractFileSystem, likely: Picker
) -> tuple[list[Footer], list[pa.Table]]:
    footers, found = FooterReader(lambda schema: ()), []

    @cache
    def leaves(schema: FileSchema) -> list[int]:
        return [leaf for name in dict.fromkeys(likely(schema)) for leaf in schema.leaves[name]]

    def read(file: InputFile) -> tuple[Footer, pa.Table]:
        with open_parquet(filesystem, file) as reader:
            footer = footers.read(reader, file)
            return footer, read_columns(
                reader, leaves(footer.schema), range(len(footer.group_rows))
            )

    def tables() -> Iterator[tuple[FileSchema, pa.Table]]:
        for footer, table in for_each_file(read, files, filesystem):
            found.append(footer)
            yield footer.schema, table

    return found, list(joined_where_alike(tables()))
