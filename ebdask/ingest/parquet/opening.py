"""Open a Parquet file. From a remote one, only the bytes that are needed are fetched."""

import io
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import IO, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.errors import InputError
from ebdask.ingest.files import InputFile
from ebdask.ingest.opening import open_unchanged, unchanged
from ebdask.storage import is_local

T = TypeVar("T")
U = TypeVar("U")
#: Most footers fit. Arrow itself would fetch 64 KiB, which is all of many a file.
FOOTER_GUESS = 2**13
STREAMING_BYTES = 2**20
#: An object store answers slowly, and many requests at once.
REQUESTS_PER_TASK = 8


@contextmanager
def open_parquet(
    filesystem: AbstractFileSystem, file: InputFile, *, streams: bool = False
) -> Iterator[pq.ParquetFile]:
    """One that `streams` holds a little of each column at a time, and not whole row groups."""
    with ExitStack() as stack:
        if is_local(filesystem):
            # Arrow's own file is read without the GIL, and without a copy through Python.
            stack.enter_context(unchanged(filesystem, file))
            stream = None
        else:
            stream = stack.enter_context(open_unchanged(filesystem, file, reads_ahead=False))
        try:
            with pq.ParquetFile(
                stream or file.path,
                metadata=stream and _footer(stream),
                # Neighbouring columns are then fetched in one request.
                pre_buffer=stream is not None and not streams,
                buffer_size=STREAMING_BYTES * streams,
                # In nanoseconds, Spark's and Hive's year 9999 would overflow to 1816.
                coerce_int96_timestamp_unit="us",
            ) as parquet:
                yield parquet
        except MemoryError:
            raise
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            # Arrow's OSError for bad content has no number, unlike that of a disk.
            if getattr(error, "errno", None):
                raise
            raise InputError(
                f"File {file.name} is truncated, damaged or not Parquet. Write it again."
            ) from error


def for_each_file(
    read: Callable[[T], U], items: Sequence[T], filesystem: AbstractFileSystem
) -> list[U]:
    if not filesystem.async_impl or len(items) < 2:
        return list(map(read, items))
    pool = ThreadPoolExecutor(REQUESTS_PER_TASK)
    try:
        return list(pool.map(read, items))
    finally:
        pool.shutdown(cancel_futures=True)


def _footer(stream: IO[bytes]) -> pq.FileMetaData:
    """A file ends with its footer, the footer's length in four bytes, and `PAR1`."""
    size = stream.seek(0, io.SEEK_END)
    stream.seek(max(size - FOOTER_GUESS, 0))
    tail = stream.read(FOOTER_GUESS)
    length = int.from_bytes(tail[-8:-4], "little") + 8
    if tail.endswith(b"PAR1") and len(tail) < length <= size:
        stream.seek(size - length)
        tail = stream.read(length - len(tail)) + tail
    return pq.read_metadata(pa.BufferReader(tail))
