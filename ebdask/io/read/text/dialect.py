"""Split delimited text into records, and tell its notes' commas from delimiters."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile

from ebdask.io.read.text.blocks import MAX_LINE_BYTES
from ebdask.io.read.text.table.body import COMMENT, Body, Row, is_number, span
from ebdask.io.read.text.table.notes import ANNOUNCED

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


class Records:
    """The rows of some lines, as they are split and as a reader of notes would take them."""

    def __init__(self, lines: Sequence[str], delimiter: str, limit: int | None = None) -> None:
        found = list(islice(records(lines, delimiter), limit))
        self.rows: list[Row] = [row for row, _ in found]
        #: How many lines come before each row, and then in all.
        self.starts = [0, *(end for _, end in found)]
        self._lines, self.delimiter = lines, delimiter

    def line(self, index: int) -> str:
        return "".join(self._lines[self.starts[index] : self.starts[index + 1]])

    def is_data(self, index: int, body: Body) -> bool:
        row = self.rows[index]
        return len(row) == body.width and body.holds_data(row) and not COMMENT.match(row[0])

    def prose(self, index: int, body: Body, is_spaced: bool) -> Row:
        """The row as one cell, if its marks are a note's punctuation and part no fields.

        `is_spaced` says that in the data, too, a space follows each mark.
        """
        row, line, is_blank = self.rows[index], self.line(index), self.delimiter in BLANKS
        is_punctuated = is_blank or (not is_spaced and spaces_follow(line, self.delimiter))
        is_whole = span(row) <= body.width <= len(row)
        if ANNOUNCED.match(line.lstrip('" ')):
            is_prose = is_punctuated or not is_whole
        elif len(row) > 2 and all(map(is_number, row[-2:])):
            is_prose = False  # Perhaps a row with the mark in its name.
        elif body.holds_data(row):
            is_prose = is_punctuated and bool(body.words(row)) and not (is_whole and is_blank)
        else:
            is_prose = is_punctuated
        return [line.strip()] if is_prose and span(row) > 1 else row

    def with_notes_whole(self, body: Body, is_spaced: bool) -> list[Row]:
        """Each row below the last row of data is one cell, if it is prose."""
        rows = list(self.rows)
        for index in reversed(range(len(rows))):
            rows[index] = self.prose(index, body, is_spaced)
            if len(rows[index]) >= body.width and body.holds_data(rows[index]):
                break
        return rows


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


def spaces_follow(line: str, delimiter: str) -> bool:
    _, *after_marks = unquoted(line).rstrip(f"\r\n {delimiter}").split(delimiter)
    return bool(after_marks) and all(text.startswith(SPACE) for text in after_marks)


def unquoted(line: str) -> str:
    """The text with a letter in place of each quoted value."""
    return "q".join(line.split('"')[::2])
