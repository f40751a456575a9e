"""Tables one below another, of which a run reads one."""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain, pairwise

from ebdask.base.errors import InputError
from ebdask.io.read.text.table.body import Body, Row, filled, has_numbers, is_number
from ebdask.io.read.text.table.heading import Heading
from ebdask.io.read.text.table.notes import find_footer, notes_on_footer

#: The most rows that are looked at, from a table's end.
FOOTER_ROWS = 2_000


def find_ending(
    rows: Iterable[Row], heading: Heading, name: str, *, is_chosen: bool
) -> tuple[int, dict[str, str]]:
    """The number of the table's last row, and notes on what follows. `rows` follow the heading.

    Another table is refused, unless the user chose this one and the next has the same header.
    """
    names, recent, number = filled(heading.names[0]), deque[Row](maxlen=FOOTER_ROWS), heading.rows
    for number, (row, below) in enumerate(pairwise(chain(rows, [()])), heading.rows + 1):
        is_same = bool(heading.body.numbers) and len(names) > 1 and filled(row) == names
        follows_a_break = not recent or len(filled(recent[-1])) < 2
        if is_same and not follows_a_break:
            raise InputError(
                f"Row {number} of {name} repeats the header, as if files had been joined. "
                "Remove that row, or give the files apart in a folder."
            )
        if is_same or (follows_a_break and len(recent) > 1 and _is_header(row, below, heading)):
            break
        recent.append(row)
    else:
        start, is_in_doubt = find_footer(list(recent), heading.body)
        last_row = number - (len(recent) - start)
        return last_row, notes_on_footer(list(recent)[start:], is_in_doubt, last_row + 1, name)

    between = _between_tables(list(recent), heading.body)
    last_row = number - 1 - len(between)
    if is_chosen and is_same:
        note = f"Only the table down to row {last_row} of {name} was read."
        return last_row, {"stacked": f"{note} Another starts at row {number}."}
    first = f"'header_row' to {heading.top}" if is_same else f"'last_row' to {last_row}"
    raise InputError(
        f"File {name} has tables one below another: the first{_titled(heading.above)} has its "
        f"header in row {heading.top}, and the next{_titled(between)} in row {number}. Set "
        f"option {first} for the first, or 'header_row' to {number} for the next."
    )


def _is_header(row: Row, below: Row, heading: Heading) -> bool:
    """Whether it starts as this table's header does, or is a row of words above numbers."""
    if len(cells := filled(row)) < 2 or is_number(cells[0]):
        return False
    body = heading.body
    is_words = not has_numbers(row) and 0 < len(body.words(row)) >= min(2, len(body.numbers))
    heads_numbers = is_words and has_numbers(below[1:]) and len(row) == len(below)
    return heads_numbers or cells[:1] == filled(heading.names[0])[:1]


def _between_tables(rows: Sequence[Row], body: Body) -> Sequence[Row]:
    """A lone cell just above the next header is its title, as are all that follow an empty row."""
    lone = len(rows)
    while lone and len(filled(rows[lone - 1])) < 2:
        lone -= 1
    gaps = (index for index in range(lone, len(rows)) if not filled(rows[index]))
    return rows[find_footer(rows[: next(gaps, max(len(rows) - 1, 0))], body)[0] :]


def _titled(above: Sequence[Row]) -> str:
    titles = [cells[0] for cells in map(filled, above) if len(cells) == 1]
    return f" ({titles[-1][:50]!r})" if titles else ""
