"""Find the row of column names among a table's first rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ebdask.errors import InputError
from ebdask.ingest.values.numbers import MISSING

#: Enough to get past titles and notes, and to see what a data row looks like.
SAMPLE_ROWS = 100
#: More suggests a file without line breaks.
MAX_COLUMNS = 100_000
VALUE = re.compile(r"[-+−(.,$€£ ]*\d[-+\d.,:/%)eET ]*")

Row = Sequence[str]


@dataclass(frozen=True)
class Heading:
    #: How many rows come before the data.
    rows: int
    cells: Row
    notes: dict[str, str]


def find_heading(rows: Sequence[Row], header_row: int | None, name: str) -> Heading:
    """`rows` start at the top of the file, and include the empty ones."""
    if header_row == 0:
        return Heading(0, [""] * max(map(len, rows), default=0), {})
    if header_row is not None:
        if header_row > len(rows) or not filled(rows[header_row - 1]):
            raise InputError(f"Row {header_row} of {name} is empty. Correct option 'header_row'.")
        return Heading(header_row, rows[header_row - 1], {})
    index = _likeliest(rows)
    if _is_data(rows[index], rows[index + 1 :]):
        raise InputError(
            f"File {name} seems to have no header: row {index + 1} holds numbers. Add a row of "
            "column names, or set option 'header_row': to the row that has them, or to 0 to call "
            "the columns column_1, column_2 and so on."
        )
    notes = {}
    if any(map(filled, rows[:index])):
        notes["header"] = (
            f"Row {index + 1} of {name} was taken as the header, and the rows above it as titles. "
            "Option 'header_row' chooses another."
        )
    return Heading(index + 1, rows[index], notes)


def column_names(cells: Row, name: str) -> tuple[str, ...]:
    """Trimmed names. An unnamed column is called after its position, as in column_1."""
    check_width(len(cells), name)
    names = [" ".join(cell.replace("\ufeff", "").splitlines()).strip() for cell in cells]
    taken = set(names)
    for place, given in enumerate(names):
        if not given:
            names[place] = f"column_{place + 1}"
            while names[place] in taken:
                names[place] += "_"
    return tuple(names)


def check_width(columns: int, name: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"File {name} has more than the limit of {MAX_COLUMNS:,} columns. "
            "Export only those that are needed."
        )


def filled(row: Row) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def has_values(row: Row) -> bool:
    return any(VALUE.fullmatch(cell) or cell.lower() in MISSING for cell in filled(row))


def _likeliest(rows: Sequence[Row]) -> int:
    """The first wide row, unless a fuller row of words follows it before the data start."""
    widths = [len(filled(row)) for row in rows]
    widest = max(widths)
    wide = [index for index, width in enumerate(widths) if 2 * width > widest]
    best = next((index for index in wide if not _is_caption(rows[index])), wide[0])
    for index in wide[wide.index(best) + 1 :]:
        if has_values(rows[index]):
            if widths[index] == widest:
                break
        elif len(set(filled(rows[index]))) > len(set(filled(rows[best]))):
            best = index
    return best


def _is_caption(row: Row) -> bool:
    cells = filled(row)
    return len(cells) == 2 and cells[0].endswith(":") and not cells[1].endswith(":")


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row has numbers wherever the next has. Years or 0, 1, 2 may still be names."""
    following = next((other for other in below if filled(other)), row)
    pairs = zip(row, following, strict=False)
    cells = filled([cell for cell, under in pairs if VALUE.fullmatch(under.strip())])
    if not all(has_values([cell]) for cell in cells):
        return False
    are_years = all(re.fullmatch(r"(19|20)\d\d([-/]\d\d){0,2}", cell) for cell in cells)
    counts = [str(place) for place in range(len(row) + 1)]
    are_positions = len(cells) > 1 and cells in (counts[: len(cells)], counts[1 : len(cells) + 1])
    return not (are_years or are_positions)
