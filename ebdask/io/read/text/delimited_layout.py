"""What the first lines of a delimited file say of its delimiter, header and rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise, takewhile

from ebdask.base.errors import counted
from ebdask.io.read.files import InputFile
from ebdask.io.read.text.body import COMMENT, NO_VALUE, Body, Row, filled, has_numbers, span
from ebdask.io.read.text.dataset import Layout
from ebdask.io.read.text.dialect import (
    BLANKS,
    GAP,
    SPACE,
    as_prose,
    leading_comments,
    original_bytes,
    records,
    spaces_follow,
    unquoted,
    without_stray_quotes,
)
from ebdask.io.read.text.footer import ANNOUNCED, find_ending, footer_start, note_on_stacking
from ebdask.io.read.text.header import SAMPLE_ROWS, Heading, column_names, find_heading
from ebdask.io.read.text.streams import Decoder
from ebdask.options.reading import ReadOptions

# On a tie the earlier wins: commas are the likeliest to be part of a value.
DELIMITERS = ("\t", ";", "|", ",")
WORD, PHRASE = re.compile(r"\S+"), re.compile(r"\S+( \S+)*")
EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*')


@dataclass(frozen=True, kw_only=True)
class DelimitedLayout(Layout):
    delimiter: str = ","
    #: Where the data start, in bytes and in lines, and where they end if that is known.
    start: int = 0
    first_line: int = 1
    last_line: int | None = None
    #: The fields that a row must have, and those that it may fill.
    required: int = 0
    most: int = 0
    #: The fields in the first row of data, which may end in empty ones.
    usual: int = 0
    #: Whether runs of spaces part the fields, and whether a space follows each other mark.
    is_padded: bool = False
    is_spaced: bool = False
    body: Body = field(default_factory=Body)
    #: Rows of data from the top, to compare a footer with. They are dropped once it is found.
    sample: Sequence[Row] = ()


class Records:
    """The rows of some lines, as they are split and as a reader of notes would take them."""

    def __init__(self, lines: Sequence[str], delimiter: str, limit: int | None = None) -> None:
        found = list(islice(records(lines, delimiter), limit))
        self.rows: list[Row] = [row for row, _ in found]
        #: How many lines come before each row, and then in all.
        self.starts = [0, *(end for _, end in found)]
        self._lines, self._delimiter = lines, delimiter

    def line(self, index: int) -> str:
        return "".join(self._lines[self.starts[index] : self.starts[index + 1]])

    def prose(self, index: int, body: Body, is_spaced: bool) -> Row:
        row, line = self.rows[index], self.line(index)
        return as_prose(row, line, self._delimiter, body, is_spaced=is_spaced)

    def with_notes_whole(self, body: Body, is_spaced: bool) -> list[Row]:
        """Each row below the last row of data is one cell, if it is prose."""
        rows = list(self.rows)
        for index in reversed(range(len(rows))):
            rows[index] = self.prose(index, body, is_spaced)
            if len(rows[index]) >= body.width and body.holds_data(rows[index]):
                break
        return rows


def find_layout(file: InputFile, lines: Sequence[str], options: ReadOptions) -> DelimitedLayout:
    lines = lines[: options.last_row]
    if not lines:
        return DelimitedLayout(file=file)
    mended = without_stray_quotes(lines)
    delimiter = options.delimiter or find_delimiter(mended)
    limit = SAMPLE_ROWS + (options.header_row or leading_comments(lines))
    sample = Records(mended, delimiter, limit)
    if EXCEL_HINT.fullmatch(lines[0]):
        sample.rows[0] = []
    if not any(map(filled, sample.rows)):
        return DelimitedLayout(file=file)

    rows, is_spaced = _table_rows(sample, delimiter, options)
    heading = find_heading(rows, options, file.name)
    above = sample.starts[heading.rows] if heading.rows else int(not rows[0])
    last_line, notes = options.last_row, dict(heading.notes)
    if last_line is None and _may_be_stacked(mended, sample, heading):
        last_line, more = _first_table(Records(mended, delimiter), heading, file.name, options)
        notes |= more
        rows = rows[: sum(start < (last_line or len(lines)) for start in sample.starts)]
    body = [row for row in rows[heading.rows :] if any(map(str.strip, row))]

    decoder = Decoder(file.name, options.encoding)
    names = _header_rows(heading, body, lines[above - 1 :], delimiter, decoder)
    columns = column_names(names, heading.main, file.name)
    named = max(map(span, names)) or len(columns)
    required, most = named, len(columns)
    if _omit_last_fields(body, named, sample.line(heading.top - 1), delimiter, is_spaced):
        required = most = len(body[0])
        notes["omitted"] = (
            f"The rows of {file.name} all have {counted(required, 'field')} where the header has "
            f"{named}. The columns from {columns[required][0]!r} on are read as empty. If it is an "
            "earlier column that they lack, remove its name from the header."
        )
    if delimiter == GAP:
        notes["gaps"] = (
            f"In {file.name}, only two or more spaces in a row are taken to end a field."
        )
    return DelimitedLayout(
        file=file,
        names=columns,
        notes=notes | decoder.notes,
        blocks=None,
        delimiter=delimiter,
        start=len(original_bytes("".join(lines[:above]))),
        first_line=above + 1,
        last_line=last_line,
        required=required,
        most=most,
        usual=max(len(body[0]), required) if body else required,
        is_padded=delimiter == SPACE and any(map(_is_padded, lines[max(above - 1, 0) : limit])),
        is_spaced=is_spaced,
        body=heading.body,
        sample=rows[heading.rows :],
    )


def _table_rows(sample: Records, delimiter: str, options: ReadOptions) -> tuple[list[Row], bool]:
    """Without the footer, and with long titles as one cell: either could pass for the header."""
    rows, body = list(sample.rows), Body.of(sample.rows[options.header_row or 0 :])
    whole = (i for i, row in enumerate(rows) if len(row) == body.width and body.holds_data(row))
    first = next(
        (i for i in whole if i >= (options.header_row or 0) and not COMMENT.match(rows[i][0])), None
    )
    if first is None:
        return rows, False
    is_spaced = spaces_follow(sample.line(first), delimiter)
    if options.last_row is None:
        rows = rows[: first + footer_start(sample.with_notes_whole(body, is_spaced)[first:], body)]
    # Between spaces, a title may have as many words as the header. An empty line parts them.
    titles = 0
    if delimiter in BLANKS and first > 0 and body.words(sample.rows[first - 1]) > 0:
        titles = max((i for i in range(first) if not sample.rows[i]), default=0)
    for index in range(min(first, len(rows)) if options.header_row is None else 0):
        if index < titles:
            rows[index] = filled([sample.line(index)])
        elif span(rows[index]) > body.width and not rows[index][0].startswith("#"):
            rows[index] = sample.prose(index, body, is_spaced)
    return rows, is_spaced


def _may_be_stacked(lines: Sequence[str], sample: Records, heading: Heading) -> bool:
    """A quick look, which spares a plain file the search."""
    if heading.top > heading.rows:
        return False
    below = lines[sample.starts[heading.rows] :]
    header = lines[sample.starts[heading.top - 1]]
    has_breaks = any(not any(row[1:]) for row in sample.rows[heading.rows :])
    return has_breaks or header in below or "\n" in below or "\r\n" in below


def _first_table(
    head: Records, heading: Heading, name: str, options: ReadOptions
) -> tuple[int | None, dict[str, str]]:
    """The table's last line, if another table follows it."""
    ending = find_ending(head.rows[heading.rows :], heading, name)
    last_line, is_chosen = head.starts[ending.last_row], options.header_row is not None
    notes = note_on_stacking(ending, heading, last_line, name, is_chosen=is_chosen)
    return last_line if notes else None, notes


def _header_rows(
    heading: Heading, body: Sequence[Row], lines: Sequence[str], delimiter: str, decoder: Decoder
) -> list[list[str]]:
    """The header with a cell for each column. `lines` start at the header's last line."""
    rows = [[decoder.text(original_bytes(c), "the header") for c in row] for row in heading.names]
    cells = rows[heading.main]
    if delimiter in BLANKS and cells[0] == "#" and len(cells) > heading.body.width:
        del cells[0]
    elif heading.top == heading.rows and _has_row_names(cells, body, lines):
        cells.insert(0, "")
    cells += [""] * (max(map(span, rows)) - len(cells))
    return rows


def _has_row_names(header: Row, body: Sequence[Row], lines: Sequence[str]) -> bool:
    """R's write.table quotes its row names, and gives them no field in the header."""
    is_wider = bool(body) and all(len(row) == len(header) + 1 for row in body[:-1] or body)
    is_quoted = all(line.startswith('"') for line in lines[:2])
    names = [row[0] for row in body]
    return is_wider and is_quoted and any(row[-1] for row in body) and len(set(names)) == len(names)


def _omit_last_fields(
    body: Sequence[Row], named: int, header: str, delimiter: str, is_spaced: bool
) -> bool:
    """A name with the delimiter in it would look the same, and shift the names after it."""
    if delimiter in BLANKS or (delimiter + SPACE in unquoted(header) and not is_spaced):
        return False
    if any(cell.count("(") != cell.count(")") for cell in unquoted(header).split(delimiter)):
        return False
    return len(body) > 1 and 1 < len(body[0]) == len(body[1]) < named


def _is_padded(line: str) -> bool:
    text = line.rstrip("\r\n")
    return "  " in text or "\t" in text or text != text.strip()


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
