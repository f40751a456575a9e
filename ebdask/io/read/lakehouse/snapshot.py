"""One version of a table, in terms that Delta and Iceberg share."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fsspec import AbstractFileSystem

from ebdask.base.arrays import Integers
from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.io.read.files import InputFile
from ebdask.io.read.lakehouse.fields import TableField
from ebdask.io.read.where.pruning import Bounds


@dataclass(frozen=True)
class DataFile:
    file: InputFile
    #: Deleted rows included. None if the table does not record it.
    rows: int | None
    #: By column, for a file that does not store it.
    partition_values: Mapping[str, Any] = field(default_factory=dict)
    bounds: Mapping[str, Bounds] = field(default_factory=dict)


@dataclass(frozen=True)
class Scan:
    files: Sequence[DataFile]
    #: By path, the positions of each file's deleted rows, in order and without repeats.
    deleted: Mapping[str, Integers]


@dataclass(frozen=True)
class Snapshot:
    #: Such as "version 3 of the Delta table".
    description: str
    #: None for an Iceberg table that has had no rows yet.
    version: int | None
    #: What changes whenever the rows do, even if the table is dropped and made again.
    state: Any
    fields: Sequence[TableField]
    filesystem: AbstractFileSystem
    #: Plans the scan, with bounds for the given columns. An unchanged refresh never needs to.
    scan: Callable[[Sequence[str], Engine], Scan]

    def within(self, paths: re.Pattern[str], name: str) -> "Snapshot":
        """Only the files whose paths start as the pattern does."""

        def scan(bounded: Sequence[str], engine: Engine) -> Scan:
            whole = self.scan(bounded, engine)
            if not (files := [each for each in whole.files if paths.match(each.file.path)]):
                raise InputError(
                    f"No file of {self.description} lies in {name}. Give the table's own folder, "
                    "and choose rows with 'where'."
                )
            return replace(whole, files=files)

        description = f"{self.description}, as far as it lies in {name}"
        return replace(self, description=description, state=[self.state, name], scan=scan)
