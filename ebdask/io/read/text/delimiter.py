"""Find what parts the fields of a text file."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise, takewhile

from ebdask.io.read.text.body import COMMENT, NO_VALUE, Body, Row, has_numbers
from ebdask.io.read.text.dialect import GAP, SPACE, leading_comments, records
from ebdask.io.read.text.footer import ANNOUNCED
from ebdask.io.read.text.header import SAMPLE_ROWS

# On a tie the earlier wins: commas are the likeliest to be part of a value.
DELIMITERS = ("\t", ";", "|", ",")
WORD, PHRASE = re.compile(r"\S+"), re.compile(r"\S+( \S+)*")
EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*')


def find_delimiter(lines: Sequence[str]) -> str:
    """The mark that splits the most rows into one same number of fields."""
    if hint := EXCEL_HINT.fullmatch(lines[0]):
        return hint[1]
    top = leading_comments(lines)
    if top == len(lines):  # Then the ids start with # too.
        top = sum(1 for _ in takewhile(COMMENT.match, lines[:-1]))
    # The last comment may be the header.
    lines = lines[max(top - 1, 0) :]
    sample = "".join(lines[:SAMPLE_ROWS])
    present = [mark for mark in DELIMITERS if mark in sample]
    best = present[0] if len(present) == 1 else None
    best = best or max(present, key=lambda mark: _agreement(lines, mark), default=",")
    if _has_names_with_spaces(lines[:SAMPLE_ROWS], best):
        return GAP
    return SPACE if _has_spaced_header(lines[:SAMPLE_ROWS], best, SPACE) else best


def _agreement(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """First among the rows with a number, since notes have commas too."""
    rows = [row for row, _ in islice(records(lines, delimiter), SAMPLE_ROWS) if len(row) > 1]
    valued, widths = Counter(len(row) for row in rows if has_numbers(row)), Counter(map(len, rows))
    # A header may lack the row names' field, or the empty field that ends each row.
    alike = (count + min(widths[width - 1], 1) for width, count in widths.items())
    return max(valued.values(), default=0), max(alike, default=0)


def _has_names_with_spaces(lines: Sequence[str], mark: str) -> bool:
    """Whether a header and its rows agree in their fields between gaps, but not word for word."""
    if not _has_spaced_header(lines, mark, GAP):
        return False
    found = records(lines, GAP)
    rows = {lines[end - 1]: row for row, end in found if row and not COMMENT.match(row[0])}
    body = Body.of(list(rows.values()))
    whole = [line for line, row in rows.items() if len(row) == body.width]
    data = [line for line in whole if body.holds_data(rows[line])]
    if not data or data[0] == whole[0] or any(_may_join_numbers(rows[line], body) for line in data):
        return False
    header = whole[whole.index(data[0]) - 1]
    words = len(header.split())
    if any(len(line.split()) != words for line in data):
        return True
    # "Site 1  0.5" has as many words as "id  std err", so only the alignment tells.
    table = [line for line in rows if len(line.split()) == words and has_numbers(line.split())]
    by_gaps, by_words = (all(_line_up(header, line, f) for line in table) for f in (PHRASE, WORD))
    return by_gaps and not by_words


def _line_up(header: str, line: str, field: re.Pattern[str]) -> bool:
    """Whether each value is flush with its name, on the left or on the right."""
    names, values = ([found.span() for found in field.finditer(text)] for text in (header, line))
    are_flush = (a[0] == b[0] or a[1] == b[1] for a, b in zip(names, values, strict=True))
    return len(names) == len(values) and all(are_flush)


def _may_join_numbers(row: Row, body: Body) -> bool:
    return any(SPACE in row[place] and row[place].lower() not in NO_VALUE for place in body.numbers)


def _has_spaced_header(lines: Sequence[str], mark: str, blank: str) -> bool:
    """Whether a line without `mark` has a name for each of the values in the lines below."""
    is_free = [mark not in line for line in lines]
    if not any(free and blank in line for free, line in zip(is_free, lines, strict=True)):
        return False
    marked = [row for row, _ in records(lines, mark) if row]
    pairs = ((a, b) for a, b in pairwise(marked) if not ANNOUNCED.match(b[0]))
    if any(1 < len(a) == len(b) and has_numbers(b) > has_numbers(a) for a, b in pairs):
        return False
    found = [(row, is_free[end - 1]) for row, end in records(lines, blank) if row]
    body, has_header = Body.of([row for row, _ in found]), False
    for row, free in found:
        is_data = 1 < len(row) == body.width and body.holds_data(row) and not COMMENT.match(row[0])
        if is_data and has_header:
            return not any(cell.endswith(mark) for cell in row)
        has_header = free and (has_header or (len(row) > 1 and abs(len(row) - body.width) <= 1))
    return False
