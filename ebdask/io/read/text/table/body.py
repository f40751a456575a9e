"""The types of a table's columns, against which its titles, header and notes stand out."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import filterfalse, islice

from ebdask.base.arrow.codes import CONTROLLED, MISSING, WITHHELD

Row = Sequence[str]
#: A number or a date, with any signs or flag: 12 €, <5, 0.5**, 2.5 (Unreliable), Inf, 15-Mar-24.
NUMBER = re.compile(
    r"[^\w#*]*+\d[\W\deET]*([A-Za-z]|Unreliable\)|[A-Za-z]{3}-\d+)?|[-+]?(?i:inf(inity)?|∞)"
)
#: Numbers that also serve as names: years, dates, and the likes of 2021r and 24h.
YEAR = re.compile(r"(19|20)\d\d([-/]\d\d){0,2}|\d{1,4}[A-Za-z*]")
COMMENT = re.compile(r"#+(\s|$)|##")
DIGITS = re.compile(r"\d+")
CODES = WITHHELD | {CONTROLLED}
NO_VALUE = MISSING | CODES
#: Enough to type a column, and few enough to cost little in each of many files.
VOTING_ROWS, TYPED_ROWS, TYPED_COLUMNS = 30, 10, 200
#: So many rows of numbers, of so many cells, are a table rather than the details of an export.
LEAST_TABLE = 3


@dataclass(frozen=True)
class Body:
    #: The fields in a row.
    width: int = 0
    #: The places of the columns that are not empty.
    used: tuple[int, ...] = (0,)
    #: Those that hold numbers. The first column counts only alone, since notes are numbered too.
    numbers: tuple[int, ...] = ()
    #: Those that hold years or dates.
    years: frozenset[int] = frozenset()
    #: The place and text of each word and id, with 0 for its digits.
    shapes: frozenset[tuple[int, str]] = frozenset()
    #: What stands for no value, in lower case.
    no_value: frozenset[str] = NO_VALUE

    @staticmethod
    def of(rows: Sequence[Row], missing: Collection[object] = ()) -> "Body":
        """From the fullest of the first rows with a number, so titles and notes do no harm."""
        no_value = NO_VALUE | {str(value).lower() for value in missing}
        sample = list(islice(_rows_with_numbers(rows), VOTING_ROWS))
        if not sample:
            width = max(map(len, rows), default=0)
            return Body(width, tuple(range(max(map(span, rows), default=0) or 1)))
        votes = Counter(map(len, sample))
        for row in sample if len(votes) > 1 else ():
            votes[len(row)] += sum(map(is_number, row[:TYPED_COLUMNS]))
        [(width, _)] = votes.most_common(1)
        fullest = sorted((row for row in sample if len(row) == width), key=lambda r: r.count(""))
        whole = [row[:TYPED_COLUMNS] for row in fullest[:TYPED_ROWS]]
        used, numbers, years, shapes = [], [], set(), set[tuple[int, str]]()
        for place, cells in enumerate(map(filled, zip(*whole, strict=True))):
            others = list(filterfalse(NUMBER.fullmatch, cells))
            words = [cell for cell in others if cell.lower() not in no_value]
            values = len(cells) - len(others) + sum(cell.lower() in CODES for cell in others)
            used += [place] * bool(cells)
            shapes.update((place, DIGITS.sub("0", cell)) for cell in (words if place else cells))
            numbers += [place] * (values >= max(len(words), 1))
            if len(list(filter(YEAR.fullmatch, cells))) > max(0.7 * len(cells), 1):
                years.add(place)
        numbers = [place for place in numbers if place or len(numbers) == 1]
        types = tuple(numbers), frozenset(years), frozenset(shapes)
        return Body(width, tuple(used) or (0,), *types, no_value)

    def fits(self, row: Row) -> bool:
        """Whether the row has the table's fields, apart from empty ones at the end."""
        return self.used[-1] < len(row) and span(row) <= self.width

    def measured(self, row: Row) -> list[str]:
        """The row's cells in the columns of numbers."""
        return [row[place].strip() for place in self.numbers if place < len(row)]

    def words(self, row: Row) -> list[str]:
        """The words that the row has where numbers belong."""
        others = filterfalse(NUMBER.fullmatch, filter(None, self.measured(row)))
        return [cell for cell in others if cell.lower() not in self.no_value]

    def is_like_data(self, row: Row) -> bool:
        """Whether a cell differs only in its digits from one below it, as ids tend to."""
        return any((i, DIGITS.sub("0", cell.strip())) in self.shapes for i, cell in enumerate(row))

    def holds_data(self, row: Row) -> bool:
        """Whether it could be a row of data, whole or cut short."""
        cells, words = filled(self.measured(row)), len(self.words(row))
        values = len(cells) - words if len(row) >= self.width else sum(map(is_number, cells))
        return values >= max(words, 1)


def _rows_with_numbers(rows: Sequence[Row]) -> Iterator[Row]:
    """Of the first table only: below one, a row of words is another's header."""
    widths = Counter[int]()
    for row in rows:
        if has_numbers(row) and not COMMENT.match(row[0]):
            widths[len(row)] += len(row) - row.count("") >= LEAST_TABLE
            yield row
        elif len(filled(row)) > 1 and max(widths.values(), default=0) >= LEAST_TABLE:
            return


def filled(row: Row) -> list[str]:
    return list(filter(None, map(str.strip, row)))


def first_place(row: Row) -> int:
    """Where its first cell with text is. It must have one."""
    return next(place for place, cell in enumerate(row) if cell.strip())


def span(row: Row) -> int:
    """Its length without the empty cells at its end."""
    return next((place for place in range(len(row), 0, -1) if row[place - 1].strip()), 0)


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def has_numbers(row: Row) -> bool:
    return any(map(is_number, row))
