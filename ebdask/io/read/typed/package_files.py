"""The data files of Stata, SAS and SPSS, through pyreadstat."""

import os
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat
from fsspec import AbstractFileSystem

from ebdask.base.arrow.frames import arrow_column
from ebdask.base.arrow.types import is_string
from ebdask.base.errors import InputError
from ebdask.io.faults import is_local
from ebdask.io.read.files import InputFile
from ebdask.io.read.typed.dataset import Contents
from ebdask.io.read.unchanged import open_unchanged, unchanged

#: A SAS transport file states no count of rows, but is written in records of this size.
TRANSPORT_RECORD = 80


@dataclass(frozen=True)
class PackageReader:
    filesystem: AbstractFileSystem
    #: As pyreadstat names the format: dta, sas7bdat, xport, sav or por.
    kind: str
    encoding: str | None

    def inspect(self, file: InputFile) -> Contents:
        _, described = self._parse(file, metadataonly=True)
        return Contents(file, tuple(described.column_names))

    def read(
        self, contents: Contents, part: int, places: Sequence[int], as_numbers: Collection[int]
    ) -> pa.Table:
        names = [contents.columns[place] for place in places]
        frame, described = self._parse(contents.file, usecols=names)
        numbers = {contents.columns[place] for place in as_numbers}
        labels = {
            n: found for n, found in described.variable_value_labels.items() if n not in numbers
        }
        return pa.table({name: _values(frame[name], labels.get(name, {})) for name in names})

    def _parse(self, file: InputFile, **choice: Any) -> tuple[pd.DataFrame, Any]:
        if self.encoding and self.kind != "por":
            choice["encoding"] = self.encoding
        if self.kind == "xport" and file.size % TRANSPORT_RECORD:
            raise _unreadable(file, "its last record is incomplete")
        with self._on_disk(file) as path:
            try:
                return getattr(pyreadstat, f"read_{self.kind}")(path, **choice)
            except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
                raise _unreadable(file, str(error)) from error

    @contextmanager
    def _on_disk(self, file: InputFile) -> Iterator[str]:
        if is_local(self.filesystem):
            with unchanged(self.filesystem, file):
                yield file.path
            return
        with TemporaryDirectory() as folder:
            path = os.path.join(folder, "copy")
            with open_unchanged(self.filesystem, file) as stream, open(path, "wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path


def _values(series: pd.Series, labels: Mapping[Any, str]) -> pa.Array:
    """Codes become their labels if each has its own. One label, as on 99, leaves them numbers."""
    codes = series.dropna().unique() if labels else []
    if len(codes) and len({labels[code] for code in codes if code in labels}) == len(codes):
        series = series.map(labels)
    values = arrow_column(series)
    if is_string(values.type):
        # These programs have no other missing text.
        return pc.if_else(pc.equal(values, ""), None, values)
    return values


def _unreadable(file: InputFile, reason: str) -> InputError:
    return InputError(
        f"File {file.name} cannot be read: {reason.rstrip('.')}. It is truncated or damaged, or "
        "its text needs option 'encoding'."
    )
