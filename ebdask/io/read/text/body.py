"""What a table's rows of data look like, which tells them from its headers and notes."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, islice

from ebdask.base.arrow.codes import CONTROLLED, MISSING, WITHHELD

Row = Sequence[str]
#: A number, a date or a time.
VALUE = re.compile(r"[-+−(.,$€£ ]*\d[-+\d.,:/%)eET ]*")
#: A number with signs or a flag: 12 €, <5, 0.5**, 12.1E, 2.5 (Unreliable), Inf, 15-Mar-24.
MARKED_VALUE = re.compile(
    r"[^\w#*]*+\d[\W\deET]*([A-Za-z]|Unreliable\)|[A-Za-z]{3}-\d+)?|[-+]?(?i:inf(inity)?|∞)"
)
CODES = WITHHELD | {CONTROLLED}
NO_VALUE = MISSING | CODES
COMMENT = re.compile(r"#+(\s|$)|##")
#: Enough to tell a column of numbers, and few enough to cost little in each of many files.
TYPED_ROWS, TYPED_COLUMNS = 10, 200


@dataclass(frozen=True)
class Body:
    #: The fields in a row.
    width: int = 0
    #: The columns that hold numbers. The first counts only alone, since notes are numbered too.
    numbers: tuple[int, ...] = ()

    @staticmethod
    def of(rows: Sequence[Row]) -> "Body":
        """By a vote among the rows with a number, so a few titles and notes do no harm."""
        valued = (row for row in rows if has_numbers(row) and not COMMENT.match(row[0]))
        places = defaultdict[int, list[int]](list)
        sample = list(islice(valued, TYPED_ROWS))
        for row in sample:
            are_numbers = map(MARKED_VALUE.fullmatch, map(str.strip, row))
            places[len(row)] += compress(range(TYPED_COLUMNS), are_numbers)
        if not places:
            return Body(max(map(len, rows), default=0))
        width = max(places, key=lambda width: len(places[width]))
        whole = [row for row in sample if len(row) == width]
        numbers = sorted(
            place
            for place, count in Counter(places[width]).items()
            if count == len(whole) or count >= sum(is_word(row[place]) for row in whole)
        )
        return Body(width, tuple(place for place in numbers if place or len(numbers) == 1))

    def holds_data(self, row: Row) -> bool:
        """Whether it could be a row of data, whole or cut short."""
        cells = [row[place] for place in self.numbers if place < len(row)]
        values = sum(map(is_number, cells))
        if len(row) >= self.width:
            values += sum(cell.strip().lower() in NO_VALUE for cell in cells)
        return values > 0 and (values == len(cells) or values >= self.words(row))

    def words(self, row: Row) -> int:
        """How many of its cells hold words where numbers belong."""
        return sum(is_word(row[place]) for place in self.numbers if place < len(row))


def filled(row: Row) -> list[str]:
    return list(filter(None, map(str.strip, row)))


def first_place(row: Row) -> int:
    """Where its first cell with text is. It must have one."""
    return next(place for place, cell in enumerate(row) if cell.strip())


def span(row: Row) -> int:
    """Its length without the empty cells at its end."""
    return next((place for place in range(len(row), 0, -1) if row[place - 1].strip()), 0)


def is_number(cell: str) -> bool:
    return MARKED_VALUE.fullmatch(cell.strip()) is not None


def is_word(cell: str) -> bool:
    text = cell.strip()
    return bool(text) and text.lower() not in NO_VALUE and not is_number(text)


def has_numbers(row: Row) -> bool:
    return any(map(is_number, row))


def has_values(row: Row) -> bool:
    return any(VALUE.fullmatch(cell) or cell.lower() in NO_VALUE for cell in filled(row))
