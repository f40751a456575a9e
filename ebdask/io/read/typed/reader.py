"""What the reader of each typed format provides."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pyarrow as pa

from ebdask.io.read.files import InputFile


@dataclass(frozen=True)
class Contents:
    file: InputFile
    columns: tuple[str, ...]
    #: How many pieces it is read in.
    parts: int = 1
    #: If the file states one before it is read.
    schema: pa.Schema = field(default_factory=lambda: pa.schema([]))


class TypedReader(Protocol):
    def inspect(self, file: InputFile) -> Contents: ...

    def read(
        self, contents: Contents, part: int, places: Sequence[int], as_numbers: Collection[int]
    ) -> pa.Table:
        """The columns at `places`. Those `as_numbers` keep their codes, whatever their labels."""
