"""What the first lines of a delimited file say of its header and its rows' fields."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from ebdask.base.errors import counted
from ebdask.io.read.files import InputFile
from ebdask.io.read.text import dialect
from ebdask.io.read.text.dataset import Layout
from ebdask.io.read.text.delimiter import EXCEL_HINT, find_delimiter
from ebdask.io.read.text.dialect import BLANKS, GAP, SPACE, Records
from ebdask.io.read.text.streams import Decoder
from ebdask.io.read.text.table.body import Body, Row, filled, span
from ebdask.io.read.text.table.heading import SAMPLE_ROWS, Heading, find_heading
from ebdask.io.read.text.table.names import column_names
from ebdask.io.read.text.table.stacked import find_ending
from ebdask.options.reading import ReadOptions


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


def find_layout(file: InputFile, lines: Sequence[str], options: ReadOptions) -> DelimitedLayout:
    lines = lines[: options.last_row]
    if not lines:
        return DelimitedLayout(file=file)
    mended = dialect.without_stray_quotes(lines)
    delimiter = options.delimiter or find_delimiter(mended)
    limit = SAMPLE_ROWS + (options.header_row or dialect.leading_comments(lines))
    sample = Records(mended, delimiter, limit)
    if EXCEL_HINT.fullmatch(lines[0]):
        sample.rows[0] = []
    if not any(map(filled, sample.rows)):
        return DelimitedLayout(file=file)

    body = Body.of(sample.rows[options.header_row or 0 :], options.missing)
    below_header = range(options.header_row or 0, len(sample.rows))
    data = list(islice((index for index in below_header if sample.is_data(index, body)), 2))
    is_spaced = bool(data) and dialect.spaces_follow(sample.line(data[0]), delimiter)
    rows = sample.with_notes_whole(body, is_spaced) if data else list(sample.rows)
    for index in range(data[0] if data and options.header_row is None else 0):
        if span(rows[index]) > body.width and not rows[index][0].startswith("#"):
            rows[index] = sample.prose(index, body, is_spaced)  # A title with commas.
    heading = find_heading(rows, body, options.header_row, file.name)
    above = sample.starts[heading.rows] if heading.rows else int(not rows[0])
    last_line, notes = options.last_row, dict(heading.notes)
    if last_line is None and _may_be_stacked(mended, sample, heading):
        head, is_chosen = Records(mended, delimiter), options.header_row is not None
        end, below = find_ending(head.rows[heading.rows :], heading, file.name, is_chosen=is_chosen)
        if "stacked" in below:
            last_line, notes = head.starts[end], notes | below

    decoder = Decoder(file.name, options.encoding)
    names = _header_rows(heading, lines[above - 1 :], delimiter, decoder)
    columns = column_names(names, heading.main, file.name)
    named = max(map(span, names)) or len(columns)
    required, most = named, len(columns)
    is_narrow = len(data) > 1 and 1 < body.width < named
    if is_narrow and not _may_hold_the_mark(sample.line(heading.top - 1), delimiter, is_spaced):
        required = most = body.width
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
        start=len(dialect.original_bytes("".join(lines[:above]))),
        first_line=above + 1,
        last_line=last_line,
        required=required,
        most=most,
        usual=max(len(next(filter(filled, rows[heading.rows :]), ())), required),
        is_padded=delimiter == SPACE and any(map(_is_padded, lines[max(above - 1, 0) : limit])),
        is_spaced=is_spaced,
        body=body,
        sample=rows[heading.rows :],
    )


def _may_be_stacked(lines: Sequence[str], sample: Records, heading: Heading) -> bool:
    """A quick look, which spares a plain file the search."""
    if heading.top > heading.rows:
        return False
    below = lines[sample.starts[heading.rows] :]
    header = lines[sample.starts[heading.top - 1]]
    has_breaks = any(not any(row[1:]) for row in sample.rows[heading.rows :])
    return has_breaks or header in below or "\n" in below or "\r\n" in below


def _header_rows(
    heading: Heading, lines: Sequence[str], delimiter: str, decoder: Decoder
) -> list[list[str]]:
    """The header with a cell for each column. `lines` start at the header's last line."""
    rows = [
        [decoder.text(dialect.original_bytes(c), "the header") for c in row]
        for row in heading.names
    ]
    cells = rows[heading.main]
    if delimiter in BLANKS and cells[0] == "#" and len(cells) > heading.body.width:
        del cells[0]
    elif heading.top == heading.rows and _has_row_names(cells, heading.body, lines):
        cells.insert(0, "")
    cells += [""] * (max(map(span, rows)) - len(cells))
    return rows


def _has_row_names(header: Row, body: Body, lines: Sequence[str]) -> bool:
    """R's write.table quotes its row names, and gives them no field in the header."""
    is_wider = body.used[-1] == len(header) == body.width - 1
    return is_wider and all(line.startswith('"') for line in lines[:2])


def _may_hold_the_mark(header: str, delimiter: str, is_spaced: bool) -> bool:
    """A name with the delimiter in it makes the rows look short, and shifts the names after it."""
    text = dialect.unquoted(header)
    is_cut = any(cell.count("(") != cell.count(")") for cell in text.split(delimiter))
    return is_cut or delimiter in BLANKS or (delimiter + SPACE in text and not is_spaced)


def _is_padded(line: str) -> bool:
    text = line.rstrip("\r\n")
    return "  " in text or "\t" in text or text != text.strip()
