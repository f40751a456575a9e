"""Divide a table's first rows among titles, header and body, by scoring every way to do so."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, compress, count, zip_longest
from typing import NamedTuple

from ebdask.base.errors import InputError
from ebdask.io.read.text.table.body import LEAST_TABLE, Body, Row, filled, span
from ebdask.io.read.text.table.kinds import WITH_VALUES, Kind, is_rule, kind_of

#: Enough to get past titles, and to see what a row of data looks like.
SAMPLE_ROWS = 100
#: In one header: groups, names and units.
MOST_ROWS = 3
#: How surprising each kind of row is in each part of a file: 0 is usual, and 9 all but unknown.
#: The parts are the titles, a header's first row, its further rows, and the body.
COSTS = {
    Kind.EMPTY: (0, 99, 99, 0),
    Kind.RULE: (0, 99, 99, 0),
    Kind.COMMENT: (0, 2, 99, 4),
    Kind.TEXT: (0, 4, 99, 0),
    Kind.RAGGED_WORDS: (1, 1, 5, 4),
    Kind.NAMES: (2, 0, 0, 4),
    Kind.LABELS: (1, 0, 0, 3),
    Kind.WORDS: (2, 0, 3, 1),
    Kind.YEARS: (2, 1, 2, 1),
    Kind.MIXED: (4, 5, 9, 0),
    Kind.DETAIL: (0, 9, 9, 0),
    Kind.PARTIAL: (1, 9, 9, 0),
    Kind.DATA: (4, 9, 9, 0),
}
#: The costs of no header, of an empty row or text just below it, and of naming no column.
NO_HEADER, GAP_BELOW, NO_NAMES = 8, 2, 10
#: Layouts whose costs differ by less cannot be told apart.
NEAR_TIE = 1


class Candidate(NamedTuple):
    """A layout whose header is `rows[top:start]`. It is empty if the table has none."""

    cost: float
    start: int
    top: int
    #: The header's row with the most names.
    main: int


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


def find_heading(rows: Sequence[Row], body: Body, header_row: int | None, name: str) -> Heading:
    """`rows` start at the top of the file, and include the empty ones."""
    if header_row == 0:
        return _below_comments(rows, body, name)
    if header_row is None:
        _, start, top, main = _clear_best(sorted(candidates(rows, body)), name)
    elif header_row > len(rows) or not filled(rows[main := header_row - 1]):
        raise InputError(f"Row {header_row} of {name} is empty. Correct option 'header_row'.")
    else:
        _, start, top, _ = min(c for c in candidates(rows, body, main) if c.top <= main < c.start)
    notes, names = {}, rows[top:start]
    if len(names) > 1:
        notes["header"] = (
            f"Rows {top + 1} to {start} of {name} were taken as the header. A column may be "
            "named by any one of them, or by all with spaces between."
        )
    if header_row is None and any(map(filled, rows[:top])):
        taken = notes.get("header", f"Row {main + 1} of {name} was taken as the header.")
        notes["header"] = f"{taken} The rows above are titles. Option 'header_row' chooses another."
    if start + 1 < len(rows) and is_rule(rows[start], body):
        start += 1
        notes["underline"] = f"Row {start} of {name} was taken as a line under the header."
    return Heading(start, names, main - top, rows[:top], body, notes)


def candidates(rows: Sequence[Row], body: Body, given: int = 0) -> Iterator[Candidate]:
    """Every layout, down to where the data are beyond doubt. The row `given` is a header."""
    kinds, whole_rows = list[Kind](), 0
    while len(kinds) < len(rows) and whole_rows < LEAST_TABLE:
        kinds.append(kind_of(rows[len(kinds)], body))
        whole_rows += kinds[-1] is Kind.DATA and len(kinds) > given + 1
    # What follows the last values is notes, whichever row is the header.
    while len(kinds) > given + 1 and whole_rows and kinds[-1] not in WITH_VALUES:
        kinds.pop()
    as_title, as_header, as_subheader, as_body = zip(*map(COSTS.__getitem__, kinds), strict=True)
    above, below = [0, *accumulate(as_title)], [0, *accumulate(as_body[::-1])][::-1]
    for top, kind in enumerate(kinds):
        if kind in WITH_VALUES:
            yield Candidate(above[top] + NO_HEADER + below[top], top, top, top)
        for start in range(top + 1, min(top + MOST_ROWS, len(kinds)) + 1):
            if kinds[start - 1] is Kind.DATA and start - 1 != given:
                break
            header = as_header[top] + sum(as_subheader[top + 1 : start])
            header += NO_NAMES * _badly_named(rows[top:start], body)
            header += GAP_BELOW * (start < len(kinds) and kinds[start] in (Kind.EMPTY, Kind.TEXT))
            main = max(range(top, start), key=lambda index: len(set(filled(rows[index]))))
            yield Candidate(above[top] + header + below[start], start, top, main)


def _badly_named(header: Sequence[Row], body: Body) -> float:
    """The share of columns with no name of their own, and of names with no column."""
    columns = list(zip_longest(*(map(str.strip, row) for row in header), fillvalue=""))
    names = [columns[place] if place < len(columns) else () for place in body.used]
    # R and pandas leave the column of ids unnamed.
    good = len(set(filter(any, names))) + (len(names) > 1 and not any(names[0]))
    surplus = max(max(map(span, header)) - body.width, 0)
    return 1 - good / (len(names) + surplus)


def _clear_best(ranked: Sequence[Candidate], name: str) -> Candidate:
    best = ranked[0]
    if best.top == best.start:
        raise InputError(
            f"File {name} seems to have no header: row {best.top + 1} holds numbers. Add a row of "
            "column names, or set option 'header_row': to the row that has them, or to 0 to call "
            "the columns column_1, column_2 and so on."
        )
    rival = next((other for other in ranked if not other.top <= best.main < other.start), None)
    if rival and rival.cost - best.cost < NEAR_TIE:
        numbers = sorted(c.main + 1 if c.top < c.start else 0 for c in (best, rival))
        raise InputError(
            f"File {name} can be read in two ways. Set option 'header_row' to {numbers[0]} or to "
            f"{numbers[1]}: the row that names the columns, or 0 if none does."
        )
    return best


def _below_comments(rows: Sequence[Row], body: Body, name: str) -> Heading:
    """For a table without a header. An id may start with # too."""
    kept = (Kind.DATA, Kind.MIXED)
    is_data = ("".join(r).lstrip()[:1] not in ("", "#") or kind_of(r, body) in kept for r in rows)
    start, notes = next(compress(count(), is_data), 0), {}
    if any(map(filled, rows[:start])):
        notes["header"] = f"The data of {name} start in row {start + 1}, below its comments."
    return Heading(start, [[""] * max(map(len, rows[start:]))], 0, rows[:start], body, notes)
