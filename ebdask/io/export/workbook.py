"""One sheet of an Excel workbook, written row by row."""

import math
from collections.abc import Iterable
from datetime import date, datetime, time
from decimal import Decimal
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.types import is_string
from ebdask.base.errors import InputError
from ebdask.io.export.cells import flat

#: Excel's limits. The header takes one of its rows.
MAX_ROWS, MAX_COLUMNS, MAX_CHARACTERS, MAX_DIGITS = 2**20 - 1, 2**14, 32_767, 15
#: Excel's calendar has a day too many before this date.
FIRST_DAY = date(1900, 3, 1)
#: Rows that are Python objects at once.
BATCH_ROWS = 10_000


def write_workbook(path: str, tables: Iterable[pa.Table], schema: pa.Schema, rows: int) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    for count, most, what in ((rows, MAX_ROWS, "rows"), (len(schema), MAX_COLUMNS, "columns")):
        if count > most:
            raise InputError(
                f"An Excel sheet holds {most:,} {what} of data, and there are {count:,}. "
                "Write a .csv or .parquet file, or choose fewer rows with `select`."
            )
    with TemporaryDirectory() as scratch:
        book = Workbook(path, {"constant_memory": True, "tmpdir": scratch, "use_zip64": True})
        sheet = _Sheet(book, schema.names)
        for table in tables:
            for start in range(0, len(table), BATCH_ROWS):
                sheet.append(table[start : start + BATCH_ROWS])
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None


class _Sheet:
    """Every cell is written with its type, so no text is taken for a formula, link or number."""

    def __init__(self, book: Any, names: list[str]) -> None:
        self._sheet, self._rows = book.add_worksheet("estimates"), 1
        shown = {date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm:ss", time: "hh:mm:ss"}
        self._formats = {kind: book.add_format({"num_format": f}) for kind, f in shown.items()}
        bold = book.add_format({"bold": True})
        self._sheet.freeze_panes(1, 0)
        for place, name in enumerate(names):
            self._sheet.set_column(place, place, min(max(len(name) + 2, 12), 40))
            self._write_text(0, place, name, bold)

    def append(self, table: pa.Table) -> None:
        columns = [_values(flat(table[name]), name) for name in table.column_names]
        for row, values in enumerate(zip(*columns, strict=True), self._rows):
            for place, value in enumerate(values):
                if value is not None:
                    self._write(row, place, value)
        self._rows += len(table)

    def _write(self, row: int, place: int, value: Any) -> None:
        if isinstance(value, bool):
            self._sheet.write_boolean(row, place, value)
        elif _is_excel_number(value):
            self._sheet.write_number(row, place, value)
        elif type(value) in self._formats and _is_excel_time(value):
            self._sheet.write_datetime(row, place, value, self._formats[type(value)])
        else:
            self._write_text(row, place, str(value))

    def _write_text(self, row: int, place: int, text: str, *style: Any) -> None:
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would copy this into the sheet as markup. In pieces it is text.
            self._sheet.write_rich_string(row, place, text[0], text[1], text[2:], *style)
        else:
            self._sheet.write_string(row, place, text, *style)


def _values(column: pa.ChunkedArray, name: str) -> list[Any]:
    kind = column.type
    if is_string(kind) and (pc.max(pc.utf8_length(column)).as_py() or 0) > MAX_CHARACTERS:
        raise InputError(
            f"An Excel cell holds {MAX_CHARACTERS:,} characters, and column {name!r} has longer "
            "text. Write a .csv or .parquet file."
        )
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        column = column.cast(pa.timestamp("us", kind.tz), safe=False)
    try:
        return list(column.to_pylist())
    except OverflowError:  # A date outside the years 1 to 9999.
        return list(column.cast(pa.string()).to_pylist())


def _is_excel_number(value: Any) -> bool:
    """A longer integer, such as an id, would lose its last digits."""
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, Decimal):
        return len(value.as_tuple().digits) <= MAX_DIGITS
    return isinstance(value, int) and abs(value) < 10**MAX_DIGITS


def _is_excel_time(value: date | time) -> bool:
    if isinstance(value, datetime):
        return value.tzinfo is None and value.date() >= FIRST_DAY
    return isinstance(value, time) or value >= FIRST_DAY
