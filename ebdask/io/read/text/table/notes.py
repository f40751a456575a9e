"""Where the body ends, and the notes below it start."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ebdask.base.errors import counted
from ebdask.base.summary import WarningCode
from ebdask.io.read.text.table.body import COMMENT, Body, Row, filled, first_place, has_numbers
from ebdask.io.read.text.table.kinds import Kind, kind_of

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
#: A row starts the notes if its mark and its place score `ENOUGH` points together.
ENOUGH, CERTAIN = 3, 9
#: How notes start. A mark counts only if no row of data starts in the same way.
MARKS = {
    rf"{ANNOUNCED.pattern}|[-=_+]{{3,}} *$": CERTAIN,
    r"// |[^\W\d].{0,40}:$|\(\d+ rows?( affected)?\)$": 4,
    rf"{SYMBOL}\S* |(\.\.+|[-–—:]|\w{{1,3}} =) +[^\W\d]": 4,
    NUMBERING + r"(\S+ +){2}": 4,
    r"(\S+ +){5,}\S+\w[)%]?\.$": 4,  # A sentence.
    rf"{LABEL}\.? *$": 3,
    # These could also be names, as "#7", "Test: red button" and "Acme Holdings Inc." are.
    rf"#(?!N/A)\S|{SYMBOL}\w": 1,
    r"https?://": 1,
    r"[^\W\d][\w .()/-]{0,40}: ": 1,
    NUMBERING + r"[^\W\d]": 1,
    r"\d{1,2} ?[A-Z][a-z ]": 1,  # A footnote whose number was a superscript.
    r"(?i)(copyright|(last )?updated|downloaded|exported|extracted|generated) \S": 1,
    r"(\S+ +){2,}\S+\w[)%]?\.$": 1,
}
#: What a footnote may have in a cell before its text.
KEY = re.compile(r"(?i)\W+|\W?(note )?(\d{1,2}|[a-z])\W?")
PHRASE_WORDS = 3
#: The topic of a reader's note that a run raises as a warning.
UNCERTAIN_FOOTER: WarningCode = "uncertain_footer"


def find_footer(rows: Sequence[Row], body: Body, earlier: Sequence[Row] = ()) -> tuple[int, bool]:
    """Where the notes start among a table's last `rows`, and whether that row could be a unit.

    `earlier` are more of the table's rows, from the top.
    """
    first = len(rows)
    while first and _may_be_note(rows[first - 1], body):
        first -= 1
    if (first or earlier) and any(map(filled, rows[first:])):
        habits = _Habits.of([earlier, rows[:first]], body)
        for index, row in enumerate(rows[first:], first):
            is_apart = index > 0 and not filled(rows[index - 1]) and not habits.has_gaps
            if filled(row) and (points := _points(row, is_apart, habits, body)) >= ENOUGH:
                return index, body.fits(row) and points < CERTAIN
    return len(rows), False


def notes_on_footer(rows: Sequence[Row], is_in_doubt: bool, line: int, name: str) -> dict[str, str]:
    """The footer's `rows` start in this line of the file."""
    if not (texts := [" ".join(cells) for cells in map(filled, rows) if cells]):
        return {}
    shown = texts[0][:50].encode(errors="replace").decode()
    notes = {
        "footer": f"Left out {counted(len(texts), 'row')} of notes below the table, from row "
        f"{line} of {name} ({shown!r}). Option 'last_row' says otherwise where the table ends."
    }
    if is_in_doubt:
        notes[UNCERTAIN_FOOTER] = (
            f"Row {line} of {name} ({shown!r}) reads like a note and was left out, but it may be "
            f"a row that has only a name. Set option 'last_row' to {line} to keep it, or to "
            f"{line - 1} to confirm that the table ends above it."
        )
    return notes


def _may_be_note(row: Row, body: Body) -> bool:
    cells = filled(row)
    if len(cells) == 2 and cells[0].lower() in body.no_value and not has_numbers(row):
        return True  # A legend of the codes.
    if kind_of(row, body) in (Kind.EMPTY, Kind.RULE, Kind.COMMENT, Kind.TEXT, Kind.RAGGED_WORDS):
        return True
    is_keyed = len(cells) == 2 and (KEY.fullmatch(cells[0]) or ANNOUNCED.match(cells[0]))
    return bool(len(cells) == 1 or is_keyed) and not body.holds_data(row)


@dataclass(frozen=True)
class _Habits:
    """What the body's own rows do, and so is no sign of a note."""

    names: list[str]
    #: The marks that none of those names has.
    marks: dict[str, int]
    #: Whether empty rows stand between rows of data.
    has_gaps: bool
    #: Where a cell that stands alone names a unit: where one already does among the data, or
    #: further right than a note would start.
    name_places: set[int]

    @staticmethod
    def of(stretches: Sequence[Sequence[Row]], body: Body) -> "_Habits":
        names, lone, has_gaps = list[str](), set[int](), False
        for rows in stretches:
            data = [index for index, row in enumerate(rows) if body.holds_data(row)]
            names += (filled(rows[index])[0] for index in data)
            between = [rows[above + 1 : below] for above, below in pairwise([-1, *data])]
            has_gaps |= any(some and not any(map(filled, some)) for some in between[1:])
            lone |= {first_place(row) for some in between for row in some if len(filled(row)) == 1}
        marks = {m: n for m, n in MARKS.items() if not any(map(re.compile(m).match, names))}
        further_right = set(range(body.used[0] + 1, body.width)) - set(body.numbers)
        return _Habits(names, marks, has_gaps, lone | further_right)


def _points(row: Row, is_apart: bool, habits: _Habits, body: Body) -> int:
    """How much the row looks like the first of the notes."""
    cells = filled(row)
    if any(name.startswith(cells[0]) for name in habits.names):
        return 0
    mark = max((n for mark, n in habits.marks.items() if re.match(mark, cells[0])), default=0)
    if mark == CERTAIN or (mark and cells[0].startswith("#") and body.words(row)):
        return CERTAIN
    name_words = max((len(name.split()) for name in habits.names), default=1)
    # Its place: below an empty row, far longer than the names, or too narrow to be a cut row.
    is_phrase = len(cells) <= 2 and len(cells[-1].split()) >= PHRASE_WORDS
    place = max(
        (2 + is_phrase) * is_apart,
        3 * (len(cells[0].split()) > 2 * max(name_words, PHRASE_WORDS)),
        2 * (not body.fits(row) and (name_words == 1 or cells[0].startswith("#"))),
    )
    if is_apart or not body.fits(row):
        return mark + place
    return mark + place - (5 if first_place(row) in habits.name_places else 1)
