"""Which mark parts the fields of a text file."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse, takewhile
from math import inf

from ebdask.io.read.text.dialect import BLANKS, GAP, SPACE, Records, leading_comments
from ebdask.io.read.text.table.body import COMMENT, Body, has_numbers, is_number
from ebdask.io.read.text.table.heading import NO_HEADER, SAMPLE_ROWS, candidates
from ebdask.io.read.text.table.notes import ANNOUNCED

# On a tie the earlier wins: commas are the likeliest to be part of a value.
DELIMITERS = ("\t", ";", "|", ",")
WORD, PHRASE = re.compile(r"\S+"), re.compile(r"\S+( \S+)*")
QUOTED = re.compile(r'(?<!\S)"[^"]*"(?!\S)')
EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*')


def find_delimiter(lines: Sequence[str]) -> str:
    """The mark that splits the most rows alike, or else spaces, if only they make a table."""
    if hint := EXCEL_HINT.fullmatch(lines[0]):
        return hint[1]
    top = leading_comments(lines)
    if top == len(lines):  # Then the ids start with # too.
        top = sum(1 for _ in takewhile(COMMENT.match, lines[:-1]))
    # The last comment may be the header.
    first, *others = lines[max(top - 1, 0) :][:SAMPLE_ROWS]
    lines = [first, *filterfalse(ANNOUNCED.match, others)]
    marks = list(filter("".join(lines).__contains__, DELIMITERS)) or [","]
    mark = marks[0] if len(marks) == 1 else max(marks, key=lambda m: _agreement(lines, m))
    if all(SPACE not in line or mark in QUOTED.sub("", line) for line in lines):
        return mark
    _, by_mark, cost = _table(lines, mark)
    # Where the mark finds a header, only a much longer table between spaces outweighs it.
    least = max(len(by_mark), 1) if cost >= NO_HEADER else 2 * len(by_mark) + 1
    for blank in (GAP, SPACE):
        header, data, _ = _table(lines, blank)
        is_table = len(data) >= least and mark not in QUOTED.sub("", header)
        if is_table and (blank == SPACE or _has_names_with_spaces(header, data)):
            return blank
    return mark


def _agreement(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """First among the rows with a number, since notes have commas too."""
    rows = [row for row in Records(lines, delimiter).rows if len(row) > 1]
    valued, widths = Counter(len(row) for row in rows if has_numbers(row)), Counter(map(len, rows))
    # A header may lack the row names' field, or the empty field that ends each row.
    alike = (count + min(widths[width - 1], 1) for width, count in widths.items())
    return max(valued.values(), default=0), max(alike, default=0)


def _table(lines: Sequence[str], delimiter: str) -> tuple[str, list[str], float]:
    """The header, the lines of data, and the cost of that layout, if this delimiter parts them."""
    records = Records(lines, delimiter)
    rows, body = records.rows, Body.of(records.rows)
    data = [index for index in range(len(rows)) if records.is_data(index, body)]
    numbers = (cell for index in data for cell in body.measured(rows[index]) if is_number(cell))
    is_missplit = delimiter in BLANKS and any(SPACE in n or n[-1] in DELIMITERS for n in numbers)
    if body.width < 2 or not data or is_missplit:
        return "", [], inf
    best = min(candidates(rows, body))
    return records.line(best.main), [records.line(i) for i in data if i >= best.start], best.cost


def _has_names_with_spaces(header: str, data: Sequence[str]) -> bool:
    """Whether lines that agree in their fields between gaps do not agree word for word."""
    if any(len(line.split()) != len(header.split()) for line in data):
        return True
    # "Site 1  0.5" has as many words as "id  std err", so only the alignment tells.
    by_gaps, by_words = (all(_line_up(header, line, f) for line in data) for f in (PHRASE, WORD))
    return by_gaps and not by_words


def _line_up(header: str, line: str, field: re.Pattern[str]) -> bool:
    """Whether each value is flush with its name, on the left or on the right."""
    names, values = ([found.span() for found in field.finditer(text)] for text in (header, line))
    are_flush = (a[0] == b[0] or a[1] == b[1] for a, b in zip(names, values, strict=True))
    return len(names) == len(values) and all(are_flush)
