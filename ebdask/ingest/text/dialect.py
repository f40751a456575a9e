"""Find a delimited file's delimiter, and split its records."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, takewhile

from ebdask.ingest.text.blocks import MAX_LINE_BYTES
from ebdask.ingest.text.body import COMMENT, Body, Row, has_numbers, is_number, span
from ebdask.ingest.text.footer import ANNOUNCED
from ebdask.ingest.text.header import SAMPLE_ROWS

# On a tie the earlier wins: commas are the likeliest to be part of a value.
DELIMITERS = ("\t", ";", "|", ",")
SPACE = " "
EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*')


def split_lines(data: bytes) -> list[str]:
    """Bytes that are not UTF-8 survive, to be judged only if their column is wanted."""
    return [line.decode(errors="surrogateescape") for line in data.splitlines(keepends=True)]


def original_bytes(cell: str) -> bytes:
    return cell.encode(errors="surrogateescape")


def records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each record, with the number of lines up to its end."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_BYTES))
    if delimiter == SPACE:
        lines = [re.sub(r" +(?=[\r\n]|$)", "", line.replace("\t", SPACE)) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for record in reader:
        yield record, reader.line_num


def leading_comments(lines: Sequence[str]) -> int:
    return len(list(takewhile(lambda line: line.lstrip()[:1] in ("", "#"), lines)))


def without_stray_quotes(lines: Sequence[str]) -> list[str]:
    """A quote that a comment leaves open would swallow the header."""
    top = leading_comments(lines)
    mended = (
        line.replace('"', "'") if COMMENT.match(line) and line.count('"') % 2 else line
        for line in lines[:top]
    )
    return [*mended, *lines[top:]]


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
    return SPACE if _has_spaced_header(lines[:SAMPLE_ROWS], best) else best


def as_prose(row: Row, line: str, delimiter: str, body: Body, *, is_spaced: bool) -> Row:
    """The line as one cell, if its marks are a note's punctuation and part no fields.

    `is_spaced` says that in the data, too, a space follows each mark.
    """
    is_punctuated = delimiter == SPACE or (not is_spaced and spaces_follow(line, delimiter))
    is_whole = span(row) <= body.width <= len(row)
    if ANNOUNCED.match(line.lstrip('" ')):
        is_prose = is_punctuated or not is_whole
    elif len(row) > 2 and all(map(is_number, row[-2:])):
        is_prose = False  # Perhaps a row with the mark in its name.
    elif body.holds_data(row):
        is_prose = is_punctuated and body.words(row) > 0 and not (is_whole and delimiter == SPACE)
    else:
        is_prose = is_punctuated
    return [line.strip()] if is_prose and span(row) > 1 else row


def spaces_follow(line: str, delimiter: str) -> bool:
    _, *after_marks = unquoted(line).rstrip(f"\r\n {delimiter}").split(delimiter)
    return bool(after_marks) and all(text.startswith(SPACE) for text in after_marks)


def unquoted(line: str) -> str:
    """With a letter in place of each quoted value."""
    return "q".join(line.split('"')[::2])


def _agreement(lines: Sequence[str], delimiter: str) -> tuple[int, int]:
    """First among the rows with a number, since notes have commas too."""
    rows = [row for row, _ in islice(records(lines, delimiter), SAMPLE_ROWS) if len(row) > 1]
    valued, widths = Counter(len(row) for row in rows if has_numbers(row)), Counter(map(len, rows))
    # A header may lack the row names' field, or the empty field that ends each row.
    alike = (count + min(widths[width - 1], 1) for width, count in widths.items())
    return max(valued.values(), default=0), max(alike, default=0)


def _has_spaced_header(lines: Sequence[str], mark: str) -> bool:
    """Whether a line without `mark` has a word for each of the values in the lines below."""
    is_free = [mark not in line for line in lines]
    if not any(free and SPACE in line for free, line in zip(is_free, lines, strict=True)):
        return False
    marked = [row for row, _ in records(lines, mark) if row]
    if any(1 < len(a) == len(b) and has_numbers(b) > has_numbers(a) for a, b in pairwise(marked)):
        return False
    found = [(row, is_free[end - 1]) for row, end in records(lines, SPACE) if row]
    body, has_header = Body.of([row for row, _ in found]), False
    for row, free in found:
        is_data = 1 < len(row) == body.width and body.holds_data(row) and not COMMENT.match(row[0])
        if is_data and has_header:
            return not any(cell.endswith(mark) for cell in row)
        has_header = free and (has_header or (len(row) > 1 and abs(len(row) - body.width) <= 1))
    return False
