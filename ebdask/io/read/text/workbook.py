"""Excel workbooks, read row by row so that a stray distant cell costs nothing."""

import zipfile
import zlib
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime, time
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from ebdask.base.errors import InputError, did_you_mean
from ebdask.io.read.files import InputFile
from ebdask.io.read.text.blocks import BLOCK_BYTES, Block
from ebdask.io.read.text.dataset import (
    Cells,
    Layout,
    Reader,
    beyond_doubt,
    note_on_last_row,
    note_on_total,
)
from ebdask.io.read.text.streams import Cursor
from ebdask.io.read.text.table.body import Body, Row, filled, has_numbers
from ebdask.io.read.text.table.heading import SAMPLE_ROWS, Heading, find_heading
from ebdask.io.read.text.table.names import column_names
from ebdask.io.read.text.table.stacked import find_ending
from ebdask.io.read.unchanged import open_unchanged

#: A workbook is parsed in one task, and a small file can unpack to any size.
MAX_UNPACKED_BYTES = 256 * 2**20
# Sheets are streamed, but shared text and styles are held whole, at many times their size.
MAX_HELD_BYTES = 64 * 2**20
MAX_TEXT_BYTES = 256 * 2**20
MAX_ROWS = 2**20  # Excel's own limit.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(SyntaxError, LookupError, TypeError, ValueError),
)


@dataclass(frozen=True, kw_only=True)
class SheetLayout(Layout):
    sheet: str = ""
    heading: Heading | None = None


class WorkbookReader(Reader[SheetLayout]):
    def inspect(self, file: InputFile) -> SheetLayout:
        with self._open(file) as book:
            sheet, rows = self._choose_sheet(book, file.name)
            has_others = len(book.worksheets) > 1 and self.options.sheet is None
        rows = rows[: self.options.last_row]
        if not any(map(filled, rows)):
            return SheetLayout(file=file)
        body = Body.of(rows[self.options.header_row or 0 :], self.options.missing)
        heading = find_heading(rows, body, self.options.header_row, file.name)
        notes = heading.notes | note_on_last_row(self.options.last_row, file.name)
        if has_others:
            notes["sheet"] = f"Read sheet {sheet!r} of {file.name}. Option 'sheet' chooses another."
        # A workbook cannot be cut, and unpacks to about ten times its size.
        block = Block(range(min(10 * file.size, BLOCK_BYTES)), heading.rows + 1, 0)
        names = column_names(heading.names, heading.main, file.name)
        return SheetLayout(
            file=file, names=names, notes=notes, blocks=(block,), sheet=sheet, heading=heading
        )

    def read(
        self,
        layout: SheetLayout,
        block: Block,
        positions: Mapping[str, int],
        labels: frozenset[str],
        cursor: Cursor,
    ) -> Cells:
        columns: dict[str, list[str]] = {name: [] for name in positions}
        valueless: dict[int, list[int]] = {}
        #: The number and the first text of each row that is not empty.
        numbers, starts = list[int](), list[str]()

        def gathered(rows: Iterator[Sequence[Any]]) -> Iterator[Row]:
            for number, row in enumerate(rows, block.first_line):
                if number > MAX_ROWS:
                    raise _too_large(layout.file.name, f"{MAX_ROWS:,} rows")
                if unset := [place for place in positions.values() if _is_unset(row[place])]:
                    valueless[number] = unset
                texts = ["" if cell.value is None else str(cell.value) for cell in row]
                if first := next(filter(str.strip, texts), ""):
                    numbers.append(number)
                    starts.append(first[:20])
                    for name, place in positions.items():
                        columns[name].append(_text(row[place], name in labels))
                yield texts

        with self._open(layout.file) as book:
            rows = _rows(book[layout.sheet], block.first_line, len(layout.names), layout.file.name)
            last_row, notes = self._last_row(gathered(rows), layout)
        if valueless := {
            number: found for number, found in valueless.items() if number <= last_row
        }:
            self._refuse_uncomputed(layout, valueless)
        count = bisect_right(numbers, last_row)
        arrays = {name: pa.array(column[:count], pa.string()) for name, column in columns.items()}
        notes |= note_on_total(starts[count - 1] if count else "", layout.file.name)
        return Cells(arrays, count, notes)

    def _last_row(self, rows: Iterator[Row], layout: SheetLayout) -> tuple[int, dict[str, str]]:
        """Reads the rows as far as the table goes."""
        heading, name = layout.heading, layout.file.name
        assert heading is not None
        if (last_row := self.options.last_row) is not None:
            deque(islice(rows, max(last_row - heading.rows, 0)), maxlen=0)
            return last_row, {}
        return find_ending(rows, heading, name, is_chosen=self.options.header_row is not None)

    def _refuse_uncomputed(self, layout: SheetLayout, valueless: Mapping[int, list[int]]) -> None:
        """A program that writes formulas stores no results, which would pass for missing values."""
        with self._open(layout.file, formulas=True) as book:
            rows = _rows(book[layout.sheet], 1, len(layout.columns), layout.file.name)
            for number, row in enumerate(islice(rows, max(valueless)), 1):
                for cell in (row[place] for place in valueless.get(number, ())):
                    if cell.data_type == "f":
                        raise InputError(
                            f"Cell {cell.coordinate} of {layout.file.name} is a formula with no "
                            "stored result. Open the workbook in a spreadsheet program and save it."
                        )

    def _choose_sheet(self, book: Any, name: str) -> tuple[str, list[Row]]:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        limit = SAMPLE_ROWS + (self.options.header_row or 0)
        if (asked := self.options.sheet) is not None:
            for title, sheet in sheets.items():
                if title.strip().casefold() == asked.strip().casefold():
                    return title, _sample(sheet, limit, name)
            raise InputError(
                f"Workbook {name} has no sheet {asked!r}, only {_listed(list(sheets))}."
                f"{did_you_mean(asked, sheets)}"
            )
        samples = {
            title: _sample(sheet, limit, name)
            for title, sheet in sheets.items()
            if sheet.sheet_state == "visible"
        }
        used = [title for title, rows in samples.items() if any(map(filled, rows))]
        tables = [title for title in used if _is_table(samples[title])] or used
        if len(tables) > 1:
            raise InputError(
                f"Workbook {name} has several tables, on sheets {_listed(tables)}. "
                "Choose one with option 'sheet'."
            )
        return (tables[0], samples[tables[0]]) if tables else ("", [])

    @contextmanager
    def _open(self, file: InputFile, *, formulas: bool = False) -> Iterator[Any]:
        from openpyxl import load_workbook

        with open_unchanged(self.filesystem, file) as stream:
            try:
                _check_size(stream, file.name)
                settings = {"read_only": True, "data_only": not formulas, "keep_links": False}
                with closing(load_workbook(stream, **settings)) as book:
                    yield book
            except InputError:
                raise
            except DAMAGE as error:
                raise InputError(
                    f"File {file.name} is truncated, damaged or not an xlsx workbook. "
                    "Save it again, as xlsx or CSV."
                ) from error


def _check_size(stream: IO[bytes], name: str) -> None:
    """The archive's own sizes can be trusted, since no member is read past its stated size."""
    members = zipfile.ZipFile(stream).infolist()
    parts = [part for part in members if part.filename.endswith((".xml", ".rels"))]
    if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
        raise _too_large(name, f"{MAX_UNPACKED_BYTES >> 20} MiB unpacked")
    held = (part for part in parts if part.filename.count("/") < 2)
    if sum(part.file_size for part in held) > MAX_HELD_BYTES:
        raise _too_large(name, f"{MAX_HELD_BYTES >> 20} MiB of text and styles")


def _too_large(name: str, limit: str) -> InputError:
    return InputError(f"Workbook {name} is over the limit of {limit}. Save the sheet as CSV.")


def _rows(sheet: Any, first: int, width: int | None, name: str) -> Iterator[Sequence[Any]]:
    # Some writers state a sheet's extent wrongly, which would cut rows off.
    sheet.reset_dimensions()
    size = 0
    for row in sheet.iter_rows(min_row=first, max_col=width):
        # A workbook stores a text once, however many cells hold it.
        size += sum(
            len(cell.value.encode(errors="replace")) for cell in row if isinstance(cell.value, str)
        )
        if size > MAX_TEXT_BYTES:
            raise _too_large(name, f"{MAX_TEXT_BYTES >> 20} MiB of text in a sheet's cells")
        yield row


def _sample(sheet: Any, limit: int, name: str) -> list[Row]:
    first = islice(_rows(sheet, 1, None, name), limit)
    rows = [[_text(cell, True) for cell in row] for row in first]
    width = max((i + 1 for row in rows for i, text in enumerate(row) if text), default=0)
    return [row[:width] + [""] * (width - len(row)) for row in rows]


def _is_table(rows: Sequence[Row]) -> bool:
    return sum(len(filled(row)) > 1 and has_numbers(row) for row in rows) > 2


def _is_unset(cell: Any) -> bool:
    """Whether the sheet lists this cell, yet stores nothing in it."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _text(cell: Any, is_label: bool) -> str:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() else value.isoformat()
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 2**53):
        return repr(value) if is_label else beyond_doubt(repr(value))
    if isinstance(value, int | float):
        # A format such as 00000 is how a spreadsheet shows a zero-padded code.
        shown = cell.number_format or ""
        return str(int(value)).zfill(0 if shown.strip("0") else len(shown))
    return str(value)


def _listed(titles: Sequence[str]) -> str:
    return ", ".join(map(repr, titles[:10])) + (" and more" if len(titles) > 10 else "")
