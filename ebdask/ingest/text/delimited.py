"""CSV, TSV and their kin."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ebdask.errors import InputError, counted
from ebdask.ingest.files import InputFile
from ebdask.ingest.text.blocks import MAX_LINE_BYTES, Block, joined, overlong, whole_records
from ebdask.ingest.text.code_pages import Decoder
from ebdask.ingest.text.dialect import (
    EXCEL_HINT,
    find_delimiter,
    original_bytes,
    records,
    split_lines,
)
from ebdask.ingest.text.header import SAMPLE_ROWS, Row, column_names, filled, find_heading
from ebdask.ingest.text.reader import Cells, Layout, Reader, note_on_total
from ebdask.ingest.text.streams import Cursor, TextStream, open_text

#: The first read for detecting a layout. It grows until it holds enough lines.
HEAD_BYTES = 2**17
HEAD_LINES = 20
CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True, kw_only=True)
class DelimitedLayout(Layout):
    delimiter: str = ","
    #: Where the data start, in bytes and in lines.
    start: int = 0
    first_line: int = 1
    #: The fields that a row must have: all but the unnamed ones at the end.
    required: int = 0
    #: The fields in the first row of data, which may end in empty ones.
    usual: int = 0


class DelimitedReader(Reader[DelimitedLayout]):
    def inspect(self, file: InputFile) -> DelimitedLayout:
        with open_text(self.filesystem, file, self.options.encoding) as text:
            lines, is_whole = _head(text, file.name, self.options.header_row or 0)
            layout = replace(self._layout(file, lines), seekable=text.seekable)
            if not layout.columns and not is_whole:
                raise InputError(f"File {file.name} starts with too many empty rows. Remove them.")
            if layout.columns and is_whole and text.seekable:
                return replace(layout, blocks=_scan(text, layout))
        return layout

    def _layout(self, file: InputFile, lines: Sequence[str]) -> DelimitedLayout:
        if not lines:
            return DelimitedLayout(file=file)
        delimiter = self.options.delimiter or find_delimiter(lines)
        limit = SAMPLE_ROWS + (self.options.header_row or 0)
        sample = list(islice(records(lines, delimiter), limit))
        rows = [row for row, _ in sample]
        if EXCEL_HINT.fullmatch(lines[0]):
            rows[0] = []
        if not any(map(filled, rows)):
            return DelimitedLayout(file=file)
        heading = find_heading(rows, self.options.header_row, file.name)
        above = sample[heading.rows - 1][1] if heading.rows else int(not rows[0])
        body = [row for row in rows[heading.rows :] if filled(row)]
        decoder = Decoder(file.name, self.options.encoding)
        cells = [decoder.text(original_bytes(cell), "the header") for cell in heading.cells]
        if heading.rows and _has_row_names(cells, body, lines[above - 1 :]):
            cells.insert(0, "")
        named = max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=len(cells))
        return DelimitedLayout(
            file=file,
            columns=column_names(cells, file.name),
            notes={**heading.notes, **decoder.notes},
            blocks=None,
            delimiter=delimiter,
            start=len(original_bytes("".join(lines[:above]))),
            first_line=above + 1,
            required=named,
            usual=max(len(body[0]), named) if body else named,
        )

    def cut(self, layout: DelimitedLayout) -> tuple[Block, ...]:
        if layout.blocks is not None:
            return layout.blocks
        with open_text(self.filesystem, layout.file, self.options.encoding) as text:
            return _scan(text, layout)

    def read(
        self,
        layout: DelimitedLayout,
        block: Block,
        positions: Mapping[str, int],
        labels: frozenset[str],
        cursor: Cursor,
    ) -> Cells:
        data = self.bytes_of(layout, block, cursor)
        places = list(positions.values()) or [0]
        fields = _regular_fields(data, layout, places)
        if fields is None:
            fields = _irregular_fields(data, layout, places, block.first_line)
        decoder = Decoder(layout.file.name, self.options.encoding)
        columns = {name: decoder.column(fields[i], name) for i, name in enumerate(positions)}
        notes = decoder.notes
        if block == self.cut(layout)[-1]:
            last_line = data[-HEAD_BYTES:].rstrip(b"\r\n\t ,;|").splitlines()[-1:]
            notes |= note_on_total(b"".join(last_line).decode("latin-1"), layout.file.name)
        return Cells(columns, len(fields[0]), notes)


def _head(text: TextStream, name: str, skipped: int) -> tuple[list[str], bool]:
    """The first whole lines, and whether they are all that there is."""
    head, size = b"", HEAD_BYTES
    while True:
        head += text.read(size - len(head))
        if len(CONTROL_BYTES.findall(head[:4096])) > max(len(head[:4096]) / 20, 4):
            raise InputError(
                f"File {name} is not a table of text. Give Parquet, CSV, JSON Lines or xlsx; "
                "or, if it is text, option 'encoding'."
            )
        lines = split_lines(head.removesuffix(b"\x1a"))
        if len(head) < size:
            return lines, True
        if len(lines) > HEAD_LINES + skipped or size > MAX_LINE_BYTES:
            if len(lines) == 1:
                raise overlong(name, 1)
            return lines[:-1], False
        size *= 2


def _has_row_names(header: Row, body: Sequence[Row], lines: Sequence[str]) -> bool:
    """R's write.table quotes its row names, and gives them no field in the header."""
    is_wider = bool(body) and all(len(row) == len(header) + 1 for row in body[:-1] or body)
    is_quoted = all(line.startswith('"') for line in lines[:2])
    names = [row[0] for row in body]
    return is_wider and is_quoted and any(row[-1] for row in body) and len(set(names)) == len(names)


def _scan(text: TextStream, layout: DelimitedLayout) -> tuple[Block, ...]:
    text.advance_to(layout.start)
    runs = whole_records(text, layout.file.name, layout.first_line, layout.delimiter)
    return joined(block for block, _ in runs)


def _regular_fields(
    data: bytes, layout: DelimitedLayout, places: Sequence[int]
) -> list[pa.Array] | None:
    """Arrow's quick parse; or None if rows differ in length, or spaces precede a quote."""
    has_quotes = b'"' in data
    padded_quote = re.escape(layout.delimiter).encode() + rb' +"(?!")'
    if has_quotes and b' "' in data and re.search(padded_quote, data):
        return None
    surplus = range(len(layout.columns), layout.usual)
    try:
        fields = _parse(data, layout, [*places, *surplus], has_quotes)
    except (pa.ArrowInvalid, pa.ArrowKeyError):
        return None
    if surplus and not pc.all(_blank(fields[len(places) :])).as_py():
        return None
    fields = fields[: len(places)]
    if pc.any(_blank(fields)).as_py():
        empty = _blank(_parse(data, layout, range(layout.usual), has_quotes))
        fields = [field.filter(pc.invert(empty)) for field in fields]
    return fields


def _parse(
    data: bytes, layout: DelimitedLayout, places: Sequence[int], has_quotes: bool
) -> list[pa.Array]:
    names = [str(place) for place in places]
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(
            column_names=[str(place) for place in range(layout.usual)],
            use_threads=False,
            block_size=len(data) + 1,
        ),
        csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=has_quotes),
        csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.binary())),
    )
    return [column.combine_chunks() for column in table.columns]


def _blank(fields: Sequence[pa.Array]) -> pa.Array:
    """Which rows have only spaces in all these fields."""
    trimmed = (pc.ascii_trim_whitespace(field.view(pa.string())) for field in fields)
    return reduce(pc.and_, (pc.equal(pc.binary_length(field), 0) for field in trimmed))


def _irregular_fields(
    data: bytes, layout: DelimitedLayout, places: Sequence[int], first_line: int
) -> list[pa.Array]:
    columns: list[list[bytes]] = [[] for _ in places]
    lines, above = split_lines(data), 0
    for row, consumed in records(lines, layout.delimiter):
        if "".join(row).strip():
            if len(row) < layout.required or filled(row[len(layout.columns) :]):
                raise _ragged(layout, first_line + above, len(row), lines[above])
            for column, place in zip(columns, places, strict=True):
                column.append(original_bytes(row[place]) if place < len(row) else b"")
        above = consumed
    return [pa.array(column, pa.binary()) for column in columns]


def _ragged(layout: DelimitedLayout, line: int, fields: int, text: str) -> InputError:
    cause = (
        "The file may be truncated, or the line a note that should be removed"
        if fields < layout.required
        else f"A value that holds {layout.delimiter!r} must be in quotes"
    )
    return InputError(
        f"Line {line} of {layout.file.name} has {counted(fields, 'field')} where the header has "
        f"{layout.required}: {text.strip()[:60]!r}. {cause}. If the header or the delimiter "
        f"{layout.delimiter!r} was misjudged, set option 'header_row' or 'delimiter'."
    )
