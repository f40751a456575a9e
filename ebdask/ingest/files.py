"""Turn a path, folder, glob or URL into a fixed list of files."""

import io
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from glob import has_magic
from typing import IO, Any, TypeVar
from urllib.parse import unquote

from fsspec import AbstractFileSystem

from ebdask.errors import InputError, StorageError
from ebdask.locations import filesystem_of, printable

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
#: Small files share a task, up to either limit, so that the scheduler is not the bottleneck.
FILES_PER_TASK = 250
BYTES_PER_TASK = 32 * 2**20

T = TypeVar("T")


@dataclass(frozen=True)
class InputFile:
    path: str
    #: The path below the input's root, for messages and hive values.
    name: str
    size: int
    #: Changes whenever the content does: the ETag or the modification time.
    version: str

    @property
    def hive_values(self) -> dict[str, str | None]:
        pairs = (folder.split("=", 1) for folder in self.name.split("/")[:-1] if "=" in folder)
        return {unquote(key): None if text == HIVE_NULL else unquote(text) for key, text in pairs}


@dataclass(frozen=True)
class FileList:
    filesystem: AbstractFileSystem
    files: tuple[InputFile, ...]


def list_files(location: str, storage_options: dict[str, Any] | None) -> FileList:
    """The data files at `location` in natural order, so that part-2 precedes part-10."""
    filesystem, path = filesystem_of(location, storage_options)
    filesystem.invalidate_cache()
    if filesystem.isfile(path):
        root, found = posixpath.dirname(path), {path: filesystem.info(path)}
    else:
        root, found = _search(filesystem, path)
    files = [
        InputFile(name, name[len(root) :].lstrip("/"), info["size"], _version(info))
        for name, info in found.items()
    ]
    if not files:
        raise InputError(f"There is no data file at {printable(location)!r}.")
    return FileList(filesystem, tuple(sorted(files, key=_natural_order)))


@contextmanager
def open_unchanged(filesystem: AbstractFileSystem, file: InputFile) -> Iterator[IO[bytes]]:
    """Open a listed file, and fail if by the end it is not the one that was listed."""
    try:
        with filesystem.open(file.path, "rb") as stream:
            # The memory filesystem gives every reader the same object, and so the same position.
            yield io.BytesIO(stream.getvalue()) if isinstance(stream, io.BytesIO) else stream
    except PermissionError:
        raise InputError(f"There is no permission to read {file.name}.") from None
    finally:
        filesystem.invalidate_cache(file.path)
        try:
            now = filesystem.info(file.path)
        except FileNotFoundError:
            now = None
        if now is None or (now["size"], _version(now)) != (file.size, file.version):
            raise StorageError(
                f"Input file {file.name} changed during the run. Run again once it is complete."
            )


def in_batches(items: Sequence[T], size_of: Callable[[T], int]) -> Iterator[list[T]]:
    """Consecutive files' worth of work for one task each: many small files, or one large."""
    batch: list[T] = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item) or 0
        if len(batch) == FILES_PER_TASK or size >= BYTES_PER_TASK:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _search(filesystem: AbstractFileSystem, path: str) -> tuple[str, dict[str, Any]]:
    if has_magic(path) and not filesystem.isdir(path):
        root = posixpath.dirname(re.split(r"[*?\[]", path)[0])
        found: dict[str, Any] = {}
        for name, info in filesystem.glob(path, detail=True).items():
            is_folder = info["type"] == "directory"
            found.update(filesystem.find(name, detail=True) if is_folder else {name: info})
    else:
        root, found = path.rstrip("/"), filesystem.find(path, detail=True)
        if any(name.startswith(f"{root}/_delta_log/") for name in found):
            raise InputError(
                f"Folder {posixpath.basename(root)} is a Delta table, whose files may include "
                "deleted rows. Export its current version as Parquet."
            )
    return root, {
        name: filesystem.info(name) if info.get("islink") else info
        for name, info in found.items()
        if not _is_bookkeeping(name[len(root) :])
    }


def _is_bookkeeping(name: str) -> bool:
    """Spark's and Hive's markers, checksums and staging folders, and Excel's lock files."""
    hidden = (part.startswith((".", "_", "~$")) and "=" not in part for part in name.split("/"))
    return any(hidden) or name.endswith((".crc", "/", "_$folder$"))


def _version(info: dict[str, Any]) -> str:
    keys = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")
    version = next((info[key] for key in keys if info.get(key) is not None), "")
    # Some filesystems list a time as a number, yet describe it as a datetime.
    return str(version.timestamp() if isinstance(version, datetime) else version)


def _natural_order(file: InputFile) -> list[Any]:
    pieces = re.split(r"([0-9]+)", file.name)
    return [(int(text), text) if position % 2 else text for position, text in enumerate(pieces)]
