"""Fix what an input holds: a table's version, or a list of files."""

import os
import sys
from typing import Any

from ebdask.base.errors import InputError
from ebdask.base.redaction import printable
from ebdask.io.faults import storage_faults
from ebdask.io.locations import filesystem_of
from ebdask.io.read.files import FileList, list_files
from ebdask.io.read.lakehouse.finding import find_table, refuse_tables_among
from ebdask.io.read.lakehouse.snapshot import Snapshot
from ebdask.options.reading import ReadOptions

Pinned = FileList | Snapshot


def pinned(data: Any, options: ReadOptions) -> Pinned | None:
    """None for a frame."""
    if isinstance(data, Pinned):
        return data
    if isinstance(data, str | os.PathLike):
        return pin(os.fspath(data), options)
    if _is_instance(data, "pyiceberg.table", "Table"):
        from ebdask.io.read.lakehouse.iceberg import snapshot_of

        return snapshot_of(data, options.table_version)
    _refuse_a_version(options)
    return None


def pin(location: str, options: ReadOptions) -> Pinned:
    filesystem, path = filesystem_of(location, options.storage_options)
    with storage_faults("read", filesystem, path):
        if snapshot := find_table(filesystem, path, options):
            return snapshot
        listed = list_files(filesystem, path)
        refuse_tables_among(listed, path)
    if not listed.files:
        raise InputError(f"There is no data file at {printable(location)!r}.")
    _refuse_a_version(options)
    return listed


def _is_instance(data: Any, module: str, name: str) -> bool:
    """Without importing a library that may be absent."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def _refuse_a_version(options: ReadOptions) -> None:
    if options.table_version is not None:
        raise InputError("Option 'table_version' needs a Delta or Iceberg table as the input.")
