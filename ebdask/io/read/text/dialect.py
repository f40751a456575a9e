"""Split delimited text into records, and tell its notes' commas from delimiters."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile

from ebdask.io.read.text.blocks import MAX_LINE_BYTES
from ebdask.io.read.text.body import COMMENT, Body, Row, is_number, span
from ebdask.io.read.text.footer import ANNOUNCED

#: Any run of spaces parts fields; or only a run of two or more, so that a name may hold one.
SPACE, GAP = BLANKS = " ", "  "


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
    elif delimiter == GAP:
        lines = ["\t".join(re.split(r"[ \t]{2,}", line.strip())) for line in lines]
        delimiter = "\t"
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


def as_prose(row: Row, line: str, delimiter: str, body: Body, *, is_spaced: bool) -> Row:
    """The line as one cell, if its marks are a note's punctuation and part no fields.

    `is_spaced` says that in the data, too, a space follows each mark.
    """
    is_punctuated = delimiter in BLANKS or (not is_spaced and spaces_follow(line, delimiter))
    is_whole = span(row) <= body.width <= len(row)
    if ANNOUNCED.match(line.lstrip('" ')):
        is_prose = is_punctuated or not is_whole
    elif len(row) > 2 and all(map(is_number, row[-2:])):
        is_prose = False  # Perhaps a row with the mark in its name.
    elif body.holds_data(row):
        is_prose = is_punctuated and body.words(row) > 0 and not (is_whole and delimiter in BLANKS)
    else:
        is_prose = is_punctuated
    return [line.strip()] if is_prose and span(row) > 1 else row


def spaces_follow(line: str, delimiter: str) -> bool:
    _, *after_marks = unquoted(line).rstrip(f"\r\n {delimiter}").split(delimiter)
    return bool(after_marks) and all(text.startswith(SPACE) for text in after_marks)


def unquoted(line: str) -> str:
    """The text with a letter in place of each quoted value."""
    return "q".join(line.split('"')[::2])
