"""What the reader of each schemaless format provides."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import pyarrow as pa
from fsspec import AbstractFileSystem

from ebdask.io.read.files import InputFile
from ebdask.io.read.text.blocks import Block
from ebdask.io.read.text.names import Names
from ebdask.io.read.text.streams import Cursor
from ebdask.io.read.values.numbers import POINT_IN_DOUBT
from ebdask.options.reading import ReadOptions

IN_DOUBT = re.compile(f"-?{POINT_IN_DOUBT}")
TOTAL = re.compile(r'[\s,;|"]*((grand )?totals?|sum|overall):? *($|[\t,;|"])', re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What opening one file tells. A file with nothing in it has no columns."""

    file: InputFile
    names: Names = ()
    #: Sentences by topic. Of many files, the first speaks for a topic.
    notes: Mapping[str, str] = field(default_factory=dict)
    #: None until the whole file has been scanned.
    blocks: tuple[Block, ...] | None = ()
    seekable: bool = True
    delimiter: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(spellings[0] for spellings in self.names)

    def ends_with(self, block: Block) -> bool:
        return block in (self.blocks or ())[-1:]


@dataclass(frozen=True)
class Cells:
    """The wanted columns of one block, as text."""

    columns: dict[str, pa.Array]
    rows: int
    notes: Mapping[str, str] = field(default_factory=dict)


FileLayout = TypeVar("FileLayout", bound=Layout)


@dataclass(frozen=True)
class Reader(ABC, Generic[FileLayout]):
    filesystem: AbstractFileSystem
    options: ReadOptions

    #: Whether the format leaves out a column that has no values.
    omits_empty_columns = False

    @abstractmethod
    def inspect(self, file: InputFile) -> FileLayout:
        """The file's columns, reading no more than is needed to know them."""

    def cut(self, layout: FileLayout) -> FileLayout:
        """With its blocks, for a layout that has none yet."""
        return layout

    @abstractmethod
    def read(
        self,
        layout: FileLayout,
        block: Block,
        positions: Mapping[str, int],
        labels: frozenset[str],
        cursor: Cursor,
    ) -> Cells:
        """The columns at `positions`, without the rows that are wholly empty."""

    def bytes_of(self, layout: FileLayout, block: Block, cursor: Cursor) -> bytes:
        stay_open = not layout.seekable and not layout.ends_with(block)
        data = cursor.read(
            self.filesystem, layout.file, self.options.encoding, block.span, stay_open=stay_open
        )
        return data.removesuffix(b"\x1a")


def note_on_total(last_row: str, name: str) -> dict[str, str]:
    """A row of totals looks like any other, and no row is ever dropped."""
    if not (match := TOTAL.match(last_row)):
        return {}
    return {
        "total": f"The last row of {name} starts with {match[1]!r}, and is read as one more unit. "
        "If it sums up the others, leave it out with option 'where' or 'last_row'."
    }


def note_on_last_row(last_row: int | None, name: str) -> dict[str, str]:
    if last_row is None:
        return {}
    return {"footer": f"Option 'last_row' left out anything below row {last_row:,} of {name}."}


def beyond_doubt(number: str) -> str:
    """A number that the format typed as one, spelled so that 1.234 cannot pass for thousands."""
    return number + "0" if number[-4:-3] == "." and IN_DOUBT.fullmatch(number) else number
