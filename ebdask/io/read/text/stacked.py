"""Where a table ends, if another stands below it."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ebdask.base.arrow.types import is_number
from ebdask.base.errors import InputError
from ebdask.io.read.text.body import Body, Row, filled, has_numbers, has_values
from ebdask.io.read.text.footer import FOOTER_ROWS, footer_start
from ebdask.io.read.text.header import Heading


@dataclass(frozen=True)
class Ending:
    #: The number of the table's last row, counting from 1 at the top of the file.
    last_row: int
    #: The rows after it, up to the end or to the next table's header.
    below: Sequence[Row]
    #: That header's number, and whether it is the same as this table's.
    next_header: int | None = None
    is_repeated: bool = False


def find_ending(rows: Iterable[Row], heading: Heading, name: str) -> Ending:
    """`rows` follow the heading. They are read only as far as another table."""
    body, recent = heading.body, deque[Row](maxlen=FOOTER_ROWS)
    number, names = heading.rows, filled(heading.names[0])
    for number, row in enumerate(rows, heading.rows + 1):
        if body.numbers and len(names) > 1 and filled(row) == names:
            if recent and len(filled(recent[-1])) > 1:
                raise InputError(
                    f"Row {number} of {name} repeats the header, as if files had been joined. "
                    "Remove that row, or give the files apart in a folder."
                )
            return _above(list(recent), number, body, is_repeated=True)
        if names and len(recent) > 1 and len(filled(recent[-1])) < 2 and _starts_alike(row, names):
            return _above(list(recent), number, body, is_repeated=False)
        if len(recent) > 2 and _starts_a_table(recent[-2], recent[-1], row, body):
            return _above(list(recent)[:-1], number - 1, body, is_repeated=False)
        recent.append(row)
    below = list(recent)[footer_start(list(recent), body) :]
    return Ending(number - len(below), below)


def note_on_stacking(
    ending: Ending, heading: Heading, last_row: int, name: str, *, is_chosen: bool
) -> dict[str, str]:
    """Refuses, unless the user chose this table and the next is surely another."""
    if ending.next_header is None:
        return {}
    if is_chosen and ending.is_repeated:
        return {
            "stacked": f"Only the table down to row {last_row} of {name} was read. Another starts "
            f"at row {ending.next_header}."
        }
    first = f"'header_row' to {heading.top}" if ending.is_repeated else f"'last_row' to {last_row}"
    raise InputError(
        f"File {name} has tables one below another: the first{_titled(heading.above)} has its "
        f"header in row {heading.top}, and the next{_titled(ending.below)} in row "
        f"{ending.next_header}. Set option {first} for the first, or 'header_row' to "
        f"{ending.next_header} for the next."
    )


def _starts_alike(row: Row, names: Sequence[str]) -> bool:
    cells = filled(row)
    return len(cells) > 1 and cells[0] == names[0] and not is_number(cells[0])


def _starts_a_table(above: Row, names: Row, below: Row, body: Body) -> bool:
    if len(filled(above)) > 1 or len(filled(names)) < 2 or has_values(names):
        return False
    has_names = 0 < body.words(names) >= min(2, len(body.numbers))
    return has_names and has_numbers(below[1:]) and len(names) == len(below)


def _above(rows: Sequence[Row], header: int, body: Body, *, is_repeated: bool) -> Ending:
    """A lone cell just above a header is its title, as are all that follow an empty row."""
    lone = len(rows)
    while lone and len(filled(rows[lone - 1])) < 2:
        lone -= 1
    gaps = (index for index in range(lone, len(rows)) if not filled(rows[index]))
    end = footer_start(rows[: next(gaps, max(len(rows) - 1, 0))], body)
    return Ending(header - 1 - (len(rows) - end), rows[end:], header, is_repeated)


def _titled(above: Sequence[Row]) -> str:
    titles = [cells[0] for cells in map(filled, above) if len(cells) == 1]
    return f" ({titles[-1][:50]!r})" if titles else ""
