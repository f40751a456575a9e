"""Where a table ends: above its notes, or above another table."""

import re
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ebdask.base.errors import InputError, counted
from ebdask.io.read.text.body import (
    COMMENT,
    NO_VALUE,
    Body,
    Row,
    filled,
    first_place,
    has_numbers,
    has_values,
    is_number,
)
from ebdask.io.read.text.header import Heading

LABEL = (
    r"(?i:(data )?sources?|(foot)?notes?|n\.?b\.?|key|legend|caveats?|(suggested )?citation"
    r"|special values?|symbols?( legend)?"
    r"|quellen?|fuentes?|fonte|bron|notas?|anmerkung(en)?)"
)
#: What a footnote is keyed by: a symbol, or one such as (a), [note 1] or 2.
SYMBOL = "[*†‡§¹²³⁴©]+"
NUMBERING = r"(\(\w{1,2}\)|\[(note )?\w{1,2}\]|\d{1,2}[.)/]) +"
#: No name of a unit starts like this, so numbers may follow.
ANNOUNCED = re.compile(rf"{COMMENT.pattern}|{LABEL} ?\d* ?:")
#: How notes start. A kind counts only if no row of data starts in the same way.
MARKS = (
    re.compile(rf"{COMMENT.pattern}|// "),
    re.compile(rf"{LABEL}( ?\d* ?:|\.? *$)|[^\W\d].{{0,40}}:$"),
    re.compile(r"[-=_+]{3,} *$"),
    re.compile(SYMBOL + r"\S* |(\.\.+|[-–—:]|\w{1,3} =) +[^\W\d]"),
    re.compile(NUMBERING + r"(\S+ +){2}"),
    re.compile(r"\(\d+ rows?( affected)?\)$"),
    re.compile(r"(\S+ +){5,}\S+\w[)%]?\.$"),  # A sentence.
)
#: These could also be names, as "#7", "Test: red button" and "Acme Holdings Inc." are.
WEAK_MARKS = (
    re.compile(rf"#(?!N/A)\S|{SYMBOL}\w"),
    re.compile(r"[^\W\d][\w .()/-]{0,40}: "),
    re.compile(NUMBERING + r"[^\W\d]"),
    re.compile(r"\d{1,2} ?[A-Z][a-z ]"),  # A footnote whose number was a superscript.
    re.compile(r"https?://"),
    re.compile(r"(?i)(copyright|(last )?updated|downloaded|exported|extracted|generated) \S"),
    re.compile(r"(\S+ +){2,}\S+\w[)%]?\.$"),
)
#: What a footnote may have in a cell before its text.
KEY = re.compile(r"(?i)\W+|\W?(note )?(\d{1,2}|[a-z])\W?|.*:")
#: Below an empty row, text of this many words is a note however it starts.
PHRASE_WORDS = 3
#: The most that are looked at, from the end.
FOOTER_ROWS = 2_000


def footer_start(rows: Sequence[Row], body: Body, earlier: Sequence[Row] = ()) -> int:
    """Where the notes start among a table's last `rows`, or else their length.

    `earlier` are more of its rows, from the top.
    """
    first = len(rows)
    while first and _may_be_note(rows[first - 1], body):
        first -= 1
    if not (first or earlier) or not any(map(filled, rows[first:])):
        return len(rows)
    above = (*earlier, *rows[:first])
    data_rows = [index for index, row in enumerate(above) if body.holds_data(row)]
    data = [filled(above[index])[0] for index in data_rows]
    marks, weak_marks = (
        [mark for mark in kinds if not any(map(mark.match, data))] for kinds in (MARKS, WEAK_MARKS)
    )
    id_words = max((len(name.split()) for name in data), default=1)
    has_gaps = any(_has_gaps(some, body) for some in (earlier, rows[:first]))
    name_places = _name_places(above, data_rows, body)
    for index, row in enumerate(rows[first:], first):
        is_apart = index > 0 and not filled(rows[index - 1]) and not has_gaps
        cells = filled(row)
        if not cells or any(name.startswith(cells[0]) for name in data):
            continue
        may_be_unit = len(row) == body.width and not is_apart and not ANNOUNCED.match(cells[0])
        if may_be_unit and first_place(row) in name_places:
            continue
        # A line that is not as wide as the table is at most a cut row, if it starts like an id.
        is_stray = len(row) != body.width and (id_words == 1 or cells[0][0] == "#")
        is_long = len(cells[0].split()) > 2 * max(id_words, PHRASE_WORDS)
        trusts_weak = is_apart or is_stray or is_long or _is_comment(row, body)
        is_marked = any(mark.match(cells[0]) for mark in marks + weak_marks * trusts_weak)
        if _opens_notes(row, body, is_marked=is_marked, is_apart=is_apart):
            return index
    return len(rows)


def note_on_footer(rows: Sequence[Row], place: str) -> dict[str, str]:
    if not (texts := [" ".join(cells) for cells in map(filled, rows) if cells]):
        return {}
    shown = texts[0][:50].encode(errors="replace").decode()
    return {
        "footer": f"Left out {counted(len(texts), 'row')} of notes below the table, from {place} "
        f"({shown!r}). Option 'last_row' says otherwise where the table ends."
    }


def _may_be_note(row: Row, body: Body) -> bool:
    cells = filled(row)
    if len(cells) == 2 and cells[0].lower() in NO_VALUE and not has_numbers(row):
        return True  # A legend of the codes.
    if len(row) != body.width:
        return not body.holds_data(row) or cells[0].endswith(":") or body.words(row) > 0
    if body.holds_data(row):
        return False
    is_keyed = len(cells) == 2 and (
        KEY.fullmatch(cells[0]) or (ANNOUNCED.match(cells[0]) and body.words(row))
    )
    return len(cells) < 2 or bool(is_keyed) or _is_comment(row, body)


def _name_places(rows: Sequence[Row], data_rows: Sequence[int], body: Body) -> set[int]:
    """Where text that stands alone in a row names a unit without values, and is no note.

    That is where some already stands among the data, or further right than a note would start.
    """
    margin = min((first_place(rows[index]) for index in data_rows), default=0)
    lone = {first_place(row) for row in rows[: max(data_rows, default=0)] if len(filled(row)) == 1}
    return lone | (set(range(margin + 1, body.width)) - set(body.numbers))


def _is_comment(row: Row, body: Body) -> bool:
    return row[0].startswith("#") and body.words(row) > 0


def _opens_notes(row: Row, body: Body, *, is_marked: bool, is_apart: bool) -> bool:
    cells = filled(row)
    if is_apart and (is_marked or (len(cells) <= 2 and len(cells[-1].split()) >= PHRASE_WORDS)):
        return True
    if not is_marked:
        return False
    if cells[0].endswith(":") or ANNOUNCED.match(cells[0]) or _is_comment(row, body):
        return True
    # "Source,," may be a unit without values.
    is_one_word = len(row) == body.width and cells[0].isalpha()
    return (len(cells) == 1 and not is_one_word) or cells[0].startswith("#")


def _has_gaps(rows: Sequence[Row], body: Body) -> bool:
    """Whether empty rows stand between rows of data, and so mark no end."""
    places = [place for place, row in enumerate(rows) if filled(row)]
    return any(
        after - before > 1 and body.holds_data(rows[before]) and body.holds_data(rows[after])
        for before, after in pairwise(places)
    )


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
