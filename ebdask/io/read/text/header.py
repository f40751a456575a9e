"""Find the header among a table's first rows, and make the columns' names from it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from glob import has_magic
from itertools import zip_longest

from ebdask.base.errors import InputError
from ebdask.io.read.text.body import (
    CODES,
    COMMENT,
    TYPED_ROWS,
    VALUE,
    Body,
    Row,
    filled,
    first_place,
    has_numbers,
    has_values,
    is_number,
    is_word,
    span,
)
from ebdask.model.prepare.column_names import loosely
from ebdask.options.reading import ReadOptions

#: Enough to get past titles and notes, and to see what a data row looks like.
SAMPLE_ROWS = 100
YEAR = re.compile(r"(19|20)\d\d([-/]\d\d){0,2}")
QUANTITY = re.compile(r"[-+]?\d{1,3}([.,]\d+)? ?\w{1,4}")  # Such as 12 kg.
UNDERLINE = re.compile(r"[-=+:]+")
#: Rows of numbers above the header, and cells in each, that are a table rather than its details.
LEAST_TABLE = 3
#: In one header: groups, names and units.
MOST_ROWS = 3
#: More suggests a file without line breaks.
MAX_COLUMNS = 100_000
#: For each column: its name, and then the others that it answers to.
Names = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Heading:
    #: How many rows come before the data.
    rows: int
    #: The rows of names, and which of them was found or given as the header.
    names: Sequence[Row]
    main: int
    #: The titles and comments.
    above: Sequence[Row]
    body: Body
    notes: dict[str, str]

    @property
    def top(self) -> int:
        """The number of its first row, from 1."""
        return len(self.above) + 1


def find_heading(rows: Sequence[Row], options: ReadOptions, name: str) -> Heading:
    """`rows` start at the top of the file, and include the empty ones."""
    notes, header_row = {}, options.header_row
    if header_row == 0:
        first = _comments(rows, has_header=False)
        if any(map(filled, rows[:first])):
            notes["header"] = f"The data of {name} start in row {first + 1}, below its comments."
        unnamed = [""] * max(map(len, rows[first:]), default=1)
        return Heading(first, [unnamed], 0, rows[:first], Body.of(rows[first:]), notes)
    if header_row is None:
        index = _detected(rows, name)
    elif header_row > len(rows) or not filled(rows[index := header_row - 1]):
        raise InputError(f"Row {header_row} of {name} is empty. Correct option 'header_row'.")

    top = bottom = index
    while bottom - top + 1 < MOST_ROWS:
        below = rows[bottom + 2 :]
        may_be_labels = below and set(filled(rows[bottom + 1])).isdisjoint(options.missing)
        if may_be_labels and _are_labels(rows[bottom], rows[bottom + 1], below):
            bottom += 1
        elif top and _is_upper_row(rows[top - 1], rows[top]):
            top -= 1
        else:
            break
    if top < bottom:
        notes["header"] = (
            f"Rows {top + 1} to {bottom + 1} of {name} were taken as the header. A column may be "
            "named by any one of them, or by all with spaces between."
        )
    if header_row is None and any(map(filled, rows[:top])):
        taken = notes.get("header", f"Row {index + 1} of {name} was taken as the header.")
        notes["header"] = f"{taken} The rows above are titles. Option 'header_row' chooses another."
    start = bottom + 1
    if start + 1 < len(rows) and _is_underline(rows[start], rows[start + 1]):
        start += 1
        notes["underline"] = f"Row {start} of {name} was taken as a line under the header."
    body = Body.of(rows[start:])
    return Heading(start, rows[top : bottom + 1], index - top, rows[:top], body, notes)


def _detected(rows: Sequence[Row], name: str) -> int:
    first = _comments(rows, has_header=True)
    index = first + _likeliest(rows[first:])
    if _is_data(rows[index], rows[index + 1 :]):
        raise InputError(
            f"File {name} seems to have no header: row {index + 1} holds numbers. Add a row of "
            "column names, or set option 'header_row': to the row that has them, or to 0 to call "
            "the columns column_1, column_2 and so on."
        )
    above = [i for i in range(first, index) if len(filled(rows[i])) >= LEAST_TABLE]
    if sum(has_numbers(rows[i][1:]) for i in above) >= LEAST_TABLE:
        return first + _likeliest(rows[first : above[-1] + 1])
    return index


def _comments(rows: Sequence[Row], *, has_header: bool) -> int:
    """How many rows at the top are comments. A header or a unit's name may start with # too."""
    others = (i for i, row in enumerate(rows) if filled(row) and filled(row)[0][0] != "#")
    end = next(others, len(rows))
    if not any(map(filled, rows[:end])):
        return 0
    body = Body.of(rows[end:] or rows)

    def is_unit(row: Row) -> bool:
        return len(row) == body.width and body.holds_data(row) and not COMMENT.match(row[0])

    while end and is_unit(rows[end - 1]):
        end -= 1
    last = next((index for index in range(end - 1, -1, -1) if filled(rows[index])), None)
    if last is None or not has_header:
        return end
    below = next((row for row in rows[end:] if filled(row)), [])
    if not below:
        return last
    if len(below) != body.width or len(rows[last]) < body.width:
        return end
    cells = filled([below[place] for place in body.numbers])
    numbers = list(filter(is_number, cells))
    if numbers:
        is_header = len(cells) == len(body.numbers) and _are_names(numbers)
    else:
        is_header = body.words(below) > 0 if body.numbers else bool(COMMENT.match(rows[last][0]))
    return end if is_header else last


def _are_labels(names: Row, row: Row, below: Sequence[Row]) -> bool:
    """Whether `row` is a second row of names. A unit with a bad value or two must not pass."""
    if not filled(row) or (has_numbers(row) and not _are_subheadings(names, row)):
        return False
    body = Body.of(below)
    data = [other for other in below if body.holds_data(other)]
    measured = {*body.numbers, *_coded_columns(data)}
    cells = [row[place].strip() if place < len(row) else "" for place in measured]
    if (
        not data
        or span(row) > max(len(names), body.width)
        or len(row) < min(body.width, span(names))
    ):
        return False
    # Ids of one table tend to differ only in their digits.
    for place, cell in enumerate(row):
        if place in body.numbers and is_number(cell):
            if any(YEAR.fullmatch(other[place].strip()) for other in data if place < len(other)):
                return False
        elif cell.strip() and any(_shape(cell) == _shape(o[place]) for o in data if place < len(o)):
            return False
    words = [cell for cell in cells if is_word(cell) or YEAR.fullmatch(cell)]
    # A row such as ",%,%" has nothing where the data have their ids.
    first = min(map(first_place, data))
    if not filled(row[: first + 1]):
        return bool(words)
    if all(map(YEAR.fullmatch, cells)):
        return len(cells) > 1
    if all(QUANTITY.fullmatch(word) for word in words):
        return False
    letters = {re.sub(r"[\W_]", "", word.lower()) for word in words}
    return len(words) == len(cells) and len(letters) > 1 and max(map(len, letters)) > 1


def _coded_columns(data: Sequence[Row]) -> Iterator[int]:
    """Columns with an agency's code in every row, like the margins of controlled estimates."""
    for place, cells in enumerate(zip(*data[:TYPED_ROWS], strict=False)):
        if all(cell.strip().lower() in CODES for cell in cells):
            yield place


def _is_underline(row: Row, below: Row) -> bool:
    """As database shells and Markdown draw. Where only numbers belong, --- is a missing value."""
    cells = filled(row)
    if not all(map(UNDERLINE.fullmatch, cells)) or max(map(len, cells), default=0) < 3:
        return False
    names = [under for cell, under in zip(row, below, strict=False) if cell.strip()]
    return any(map(is_word, [*cells, *names]))


def _are_subheadings(names: Row, row: Row) -> bool:
    """Years: one for all columns, or several under names that span them."""
    spans = len(set(filled(names))) < len(filled(row))
    years = [cell for cell in filled(row) if is_number(cell)]
    return (spans or len(set(years)) == 1 < len(years)) and all(map(YEAR.fullmatch, years))


def _is_upper_row(row: Row, names: Row) -> bool:
    """A title stands alone in the first column. Cells above other columns head them."""
    cells = filled(row)
    if not cells or cells[0].startswith("#") or _is_caption(row) or span(row) > len(names):
        return False
    needs_them = max(Counter(filled(names)).values()) > 1 or not names[0].strip()
    return bool(filled(row[1:])) and (needs_them or len(row) == len(names))


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.strip())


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
    """Whether the row has numbers wherever the next has."""
    following = next((other for other in below if filled(other)), row)
    pairs = zip(row, following, strict=False)
    cells = filled([cell for cell, under in pairs if VALUE.fullmatch(under.strip())])
    return all(has_values([cell]) for cell in cells) and not _are_names(cells)


def _are_names(numbers: Sequence[str]) -> bool:
    """Years, or 0, 1, 2."""
    counts = [str(place) for place in range(len(numbers) + 1)]
    are_positions = len(numbers) > 1 and numbers in (counts[:-1], counts[1:])
    return are_positions or all(map(YEAR.fullmatch, numbers))


def column_names(rows: Sequence[Row], main: int, file: str) -> Names:
    """`rows[main]` has the names, unless a row above has cells that span columns."""
    check_width(len(rows[main]), file)
    tidied = [[_tidy(cell) for cell in row] for row in rows]
    spellings = [[name] for name in tidied[0]] if len(rows) == 1 else _joined(tidied, main)
    own = _distinct([names[0] for names in spellings])
    # PLINK and NumPy write the header as a comment.
    spellings[0].append(own[0].lstrip("# "))
    others = [{name for name in names if name} for names in spellings]
    uses = Counter(
        [*own, *(n for name, more in zip(own, others, strict=True) for n in more - {name})]
    )
    return tuple(
        (name, *sorted(other for other in more if other != name and uses[other] == 1))
        for name, more in zip(own, others, strict=True)
    )


def as_asked(names: Names, asked: Collection[str]) -> tuple[str, ...]:
    """Each column under the name that the options use for it, or else under its own."""
    own = {loosely(spellings[0]) for spellings in names}
    unmet = {loosely(text) for text in asked} - own
    patterns = [p for p in unmet if has_magic(p) and not any(fnmatchcase(n, p) for n in own)]

    def is_asked(name: str) -> bool:
        return loosely(name) in unmet or any(fnmatchcase(loosely(name), p) for p in patterns)

    return tuple(next(filter(is_asked, others), name) for name, *others in names)


def check_width(columns: int, file: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"File {file} has more than the limit of {MAX_COLUMNS:,} columns. "
            "Export only those that are needed."
        )


def _joined(rows: Sequence[Row], main: int) -> list[list[str]]:
    """Each column's cells, alone and together. Its own name comes first."""
    columns = list(zip_longest(*rows, fillvalue=""))[: len(rows[main])]
    repeats = [Counter(row) for row in rows]
    # Under a full row of distinct names stand labels or units, which span nothing.
    levels = range(main if all(rows[main]) and len(repeats[main]) == len(columns) else len(rows))
    spans = any(
        any(cells[level + 1 :]) and (not cells[level] or repeats[level][cells[level]] > 1)
        for cells in columns
        for level in levels
    )
    spellings, headings = [], [""] * len(rows)
    for place, cells in enumerate(columns):
        # A merged cell's text is stored in the first of its columns.
        headings = [
            cell or (headings[level] if any(cells[level + 1 :]) and not any(cells[:level]) else "")
            for level, cell in enumerate(cells)
        ]
        together = [" ".join(dict.fromkeys(filled(headings[:end]))) for end in (2, len(rows))]
        lowest = cells[max(main, 1)]
        if not spans:
            name = cells[main] or together[-1]
        elif lowest and repeats[max(main, 1)][lowest] == 1 and not lowest.isdigit():
            name = lowest
        else:
            name = together[-1]
        spellings.append([name, *cells, *together, "" if cells[main] else f"column_{place + 1}"])
    return spellings


def _distinct(names: Sequence[str]) -> list[str]:
    """An unnamed column is called after its position, and repeats are numbered: se_1, se_2."""
    counts, seen, taken, distinct = Counter(names), Counter[str](), set(names), []
    for place, name in enumerate(names):
        seen[name] += 1
        if not name or counts[name] > 1:
            name = f"{name}_{seen[name]}" if name else f"column_{place + 1}"
            while name in taken:
                name += "_"
            taken.add(name)
        distinct.append(name)
    return distinct


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("\ufeff", "").splitlines()).strip()
