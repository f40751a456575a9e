"""File operations that survive a crash, on a local disk and on object storage alike."""

import ctypes
import errno
import os
import posixpath
import shutil
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from typing import IO, Any
from uuid import uuid4

from fsspec import AbstractFileSystem

from ebdask.io.faults import is_local

TEMPORARY = ".ebdask-tmp-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_CANNOT_EXCHANGE = errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EXDEV, errno.EPERM, errno.EBUSY
LARGE_FILE_BYTES = 2**20
#: The last large files that this process wrote.
_latest = deque[str](maxlen=4)


def make_folder(filesystem: AbstractFileSystem, path: str) -> None:
    # Object stores have no folders, and asking for one would create a misspelt bucket.
    if not filesystem.async_impl:
        filesystem.makedirs(path, exist_ok=True)


def names_in(filesystem: AbstractFileSystem, path: str) -> list[str]:
    """What a folder holds right now. Nothing, if it does not exist."""
    filesystem.invalidate_cache()
    try:
        found = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(posixpath.basename(entry) for entry in found if entry != path)


def sizes_below(filesystem: AbstractFileSystem, path: str) -> dict[str, int]:
    """The size of every file below a folder, by its relative name."""
    filesystem.invalidate_cache()
    found: dict[str, Any] = filesystem.find(path, detail=True)
    return {
        name[len(path) + 1 :]: (filesystem.info(name) if info.get("islink") else info)["size"]
        for name, info in found.items()
        if name != path and not name.endswith("/")
    }


def read_file(filesystem: AbstractFileSystem, path: str) -> bytes:
    # s3fs takes a file's absence from an old listing.
    filesystem.invalidate_cache()
    return bytes(filesystem.cat_file(path))


def write_file(filesystem: AbstractFileSystem, path: str, content: Any) -> None:
    with writing(filesystem, path) as stream:
        stream.write(content)
    sync_file(filesystem, path)


@contextmanager
def writing(filesystem: AbstractFileSystem, path: str) -> Iterator[IO[bytes]]:
    """A new file. A disk takes it in while we go on, so `sync_file` must follow."""
    if not is_local(filesystem):
        yield (held := BytesIO())
        filesystem.pipe_file(path, held.getvalue())
        return
    with open(path, "wb") as stream:
        yield stream
        is_large = stream.tell() >= LARGE_FILE_BYTES
    if is_large and hasattr(os, "posix_fadvise"):
        _latest.append(path)
        for each in tuple(_latest):
            _release(each)


def _release(path: str) -> None:
    """Start a file on its way to the disk, and free the memory that caches what has arrived.

    The next file then reuses that memory. On a virtual machine, fresh memory is far slower to get.
    """
    with suppress(OSError), open(path, "rb") as stream:
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def sync_file(filesystem: AbstractFileSystem, path: str) -> None:
    if is_local(filesystem):
        with open(path, "r+b") as stream:
            os.fsync(stream.fileno())


def write_at_once(filesystem: AbstractFileSystem, path: str, content: bytes) -> None:
    """Readers see the old content or the new, never a part."""
    if not is_local(filesystem):
        write_file(filesystem, path, content)
        return
    with replacing(filesystem, path) as temporary:
        write_file(filesystem, temporary, content)


@contextmanager
def replacing(filesystem: AbstractFileSystem, path: str) -> Iterator[str]:
    """A local file to write, which then takes the place of `path` in one step."""
    folder = posixpath.dirname(path)
    temporary = f"{folder}/{TEMPORARY}{uuid4().hex}"
    try:
        yield temporary
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.remove(temporary)
        raise
    sync_folder(filesystem, folder)


def duplicate(filesystem: AbstractFileSystem, sources: list[str], targets: list[str]) -> None:
    if not is_local(filesystem):
        filesystem.copy(sources, targets, on_error="raise")
        return
    for source, target in zip(sources, targets, strict=True):
        try:
            os.link(source, target)
        except OSError:
            with open(source, "rb") as stream:
                write_file(filesystem, target, stream.read())


def sync_folder(filesystem: AbstractFileSystem, path: str) -> None:
    """Make a folder's entries outlast a power cut, where the system can."""
    if is_local(filesystem):
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def remove_file(filesystem: AbstractFileSystem, path: str) -> None:
    with suppress(FileNotFoundError):
        filesystem.rm_file(path)


def remove_folder(filesystem: AbstractFileSystem, path: str) -> None:
    if is_local(filesystem):
        # A task that is still running may add a file during the first pass.
        shutil.rmtree(path, ignore_errors=True)
        with suppress(FileNotFoundError):
            shutil.rmtree(path)
    elif filesystem.async_impl:
        # Name by name, since `rm` would take brackets in the folder's name for a pattern.
        for name in sizes_below(filesystem, path):
            remove_file(filesystem, f"{path}/{name}")
        _remove_empty_folders(filesystem, path)
    elif filesystem.exists(path):
        filesystem.rm(path, recursive=True)


def _remove_empty_folders(filesystem: AbstractFileSystem, path: str) -> None:
    """Some stores keep a folder after its last file has gone, or a marker named `folder/`."""
    filesystem.invalidate_cache()
    found = filesystem.find(path, withdirs=True, detail=True)
    for name in sorted(found, reverse=True):
        # What cannot be removed holds nothing, and is no run.
        with suppress(OSError):
            filesystem.rm_file(name) if name.endswith("/") else filesystem.rmdir(name)


def exchange(first: str, second: str) -> bool:
    """Swap two local folders in one step. False where the system or the filesystem cannot."""
    if sys.platform not in ("linux", "darwin"):
        return False
    libc, one, other = ctypes.CDLL(None, use_errno=True), os.fsencode(first), os.fsencode(second)
    if hasattr(libc, "renameat2"):
        failed = libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _RENAME_EXCHANGE)
    elif hasattr(libc, "renamex_np"):
        failed = libc.renamex_np(one, other, _RENAME_EXCHANGE)
    else:
        return False
    code = ctypes.get_errno() if failed else 0
    if code and code not in _CANNOT_EXCHANGE:
        raise OSError(code, os.strerror(code), second)
    return not failed
