"""Notes below a table. A line is one only if it cannot be a row of data, whole or cut short."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ebdask.errors import counted
from ebdask.ingest.text.body import COMMENT, Body, Row, filled

LABEL = (
    r"(?i:(data )?sources?|(foot)?notes?|n\.?b\.?|key|legend|caveats?|(suggested )?citation"
    r"|quellen?|fuentes?|fonte|bron|notas?|anmerkung(en)?)"
)
#: No name of a unit starts like this, so numbers may follow.
ANNOUNCED = re.compile(rf"{COMMENT.pattern}|{LABEL} ?\d* ?:")
#: How notes start. A kind counts only if no row of data starts in the same way.
OPENINGS = {
    kind: re.compile(pattern)
    for kind, pattern in {
        "comment": rf"{COMMENT.pattern}|// ",
        "tag": r"#(?!N/A)\S",
        "label": rf"{LABEL}( ?\d* ?:|\.? *$)",
        "caption": r"[^\W\d][\w .()/-]{0,40}:(\s|$)",
        "rule": r"[-=_]{3,} *$",
        "symbol": r"[*†‡§¹²³⁴©]+ ?\w|(\.\.+|[-–—:]|\w{1,3} =) +[^\W\d]",
        "reference": r"(\(\w{1,2}\)|\[(note )?\w{1,2}\]|\d{1,2}[.)/]) +[^\W\d]",
        "stamp": r"(?i)(copyright|(last )?updated|downloaded|exported|extracted|generated) \S",
        "count": r"\(\d+ rows?( affected)?\)$",
        "sentence": r"(\S+ +){2,}\S+\w[)%]?\.$",
    }.items()
}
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
    data = [filled(row)[0] for row in (*earlier, *rows[:first]) if body.holds_data(row)]
    openings = [kind for kind in OPENINGS.values() if not any(map(kind.match, data))]
    has_gaps = any(_has_gaps(some, body) for some in (earlier, rows[:first]))
    for index in range(first, len(rows)):
        is_apart = index > 0 and not filled(rows[index - 1]) and not has_gaps
        cells = filled(rows[index])
        if not cells or any(name.startswith(cells[0]) for name in data):
            continue
        if _opens_notes(rows[index], is_apart, openings, body):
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
    if body.holds_data(row):
        return len(row) != body.width and (cells[0].endswith(":") or body.words(row) > 0)
    return len(cells) <= 2 or len(row) != body.width or _is_comment(row, body)


def _is_comment(row: Row, body: Body) -> bool:
    return row[0].startswith("#") and body.words(row) > 0


def _opens_notes(row: Row, is_apart: bool, openings: list[re.Pattern[str]], body: Body) -> bool:
    cells = filled(row)
    words = len(" ".join(cells).split())
    if is_apart and words >= PHRASE_WORDS and len(cells) <= 2:
        return True
    if not any(opening.match(cells[0]) for opening in openings):
        return False
    if is_apart or cells[0].endswith(":") or ANNOUNCED.match(cells[0]) or _is_comment(row, body):
        return True
    if len(row) == body.width:
        # It may be a unit without values: "#7,," or "Source,north,,".
        return len(cells) == 1 and (words > 1 or not any(map(str.isalnum, cells[0])))
    return len(cells) == 1 or cells[0].startswith("#")


def _has_gaps(rows: Sequence[Row], body: Body) -> bool:
    """Whether empty rows stand between rows of data, and so mark no end."""
    places = [place for place, row in enumerate(rows) if filled(row)]
    return any(
        after - before > 1 and body.holds_data(rows[before]) and body.holds_data(rows[after])
        for before, after in pairwise(places)
    )
