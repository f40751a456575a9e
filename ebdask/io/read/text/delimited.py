"""CSV, TSV and their kin."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ebdask.base.errors import InputError, counted
from ebdask.io.read.files import InputFile
from ebdask.io.read.text.blocks import MAX_LINE_BYTES, Block, joined, overlong, whole_records
from ebdask.io.read.text.dataset import Cells, Reader, note_on_last_row, note_on_total
from ebdask.io.read.text.delimited_layout import DelimitedLayout, find_layout
from ebdask.io.read.text.dialect import (
    GAP,
    SPACE,
    Records,
    leading_comments,
    original_bytes,
    records,
    split_lines,
)
from ebdask.io.read.text.streams import Cursor, Decoder, TextStream, open_text
from ebdask.io.read.text.table.body import filled
from ebdask.io.read.text.table.notes import find_footer, notes_on_footer

#: The first read for detecting a layout. It grows until it holds enough lines.
HEAD_BYTES = 2**17
HEAD_LINES = 20
#: At least this much of a file's end is searched for notes.
TAIL_BYTES = 2**17
CONTROL_BYTES = re.compile(rb"[\x00-\x08\x0e-\x19]")
Run = tuple[Block, bytes]


class DelimitedReader(Reader[DelimitedLayout]):
    def inspect(self, file: InputFile) -> DelimitedLayout:
        with open_text(self.filesystem, file, self.options.encoding) as text:
            lines, is_whole = _head(text, file.name, self.options.header_row or 0)
            layout = replace(find_layout(file, lines, self.options), seekable=text.seekable)
            if not layout.names and not is_whole:
                raise InputError(f"File {file.name} starts with too many empty rows. Remove them.")
            if layout.names and is_whole and text.seekable:
                return self._scanned(text, layout)
        return layout

    def cut(self, layout: DelimitedLayout) -> DelimitedLayout:
        with open_text(self.filesystem, layout.file, self.options.encoding) as text:
            return self._scanned(text, layout)

    def read(
        self,
        layout: DelimitedLayout,
        block: Block,
        positions: Mapping[str, int],
        labels: frozenset[str],
        cursor: Cursor,
    ) -> Cells:
        data = self.bytes_of(layout, block, cursor)
        fields = fields_of(data, layout, list(positions.values()) or [0], block.first_line)
        decoder = Decoder(layout.file.name, self.options.encoding)
        columns = {name: decoder.column(fields[i], name) for i, name in enumerate(positions)}
        notes = decoder.notes
        if layout.ends_with(block):
            last_line = data[-HEAD_BYTES:].rstrip(b"\r\n\t ,;|").splitlines()[-1:]
            notes |= note_on_total(b"".join(last_line).decode("latin-1"), layout.file.name)
        return Cells(columns, len(fields[0]), notes)

    def _scanned(self, text: TextStream, layout: DelimitedLayout) -> DelimitedLayout:
        """The file's layout and the blocks of its rows, which end above any notes."""
        text.advance_to(layout.start)
        runs = whole_records(text, layout.file.name, layout.first_line, layout.delimiter)
        notes = {**layout.notes, **note_on_last_row(self.options.last_row, layout.file.name)}
        if layout.last_line is not None:
            blocks = list(_down_to(runs, layout.last_line))
        else:
            blocks, footer = _above_the_footer(runs, layout)
            notes |= footer
        return replace(layout, blocks=joined(blocks), notes=notes, sample=())


def _head(text: TextStream, name: str, skipped: int) -> tuple[list[str], bool]:
    """The first whole lines, and whether they are all that there is."""
    head, size = b"", HEAD_BYTES
    while True:
        head += text.read(size - len(head))
        if len(CONTROL_BYTES.findall(head[:4096])) > max(len(head[:4096]) / 20, 4):
            raise InputError(
                f"File {name} is not a table of text. Give Parquet, CSV or another format that "
                "the manual lists; or, if it is text, option 'encoding'."
            )
        lines = split_lines(head.removesuffix(b"\x1a"))
        if len(head) < size:
            return lines, True
        if len(lines) > HEAD_LINES + max(skipped, leading_comments(lines)) or size > MAX_LINE_BYTES:
            if len(lines) == 1:
                raise overlong(name, 1)
            return lines[:-1], False
        size *= 2


def _down_to(runs: Iterable[Run], last_line: int) -> Iterator[Block]:
    for block, data in runs:
        lines = last_line + 1 - block.first_line
        if lines > block.lines:
            yield block
            continue
        if size := sum(map(len, data.splitlines(keepends=True)[: max(lines, 0)])):
            yield Block(block.span[:size], block.first_line, lines)
        return


def _above_the_footer(
    runs: Iterable[Run], layout: DelimitedLayout
) -> tuple[list[Block], dict[str, str]]:
    blocks, tail, held = list[Block](), list[Run](), 0
    for run in runs:
        tail.append(run)
        held += len(run[1])
        while held - len(tail[0][1]) >= TAIL_BYTES:
            held -= len(tail[0][1])
            blocks.append(tail.pop(0)[0])
    data, body = b"".join(data for _, data in tail).removesuffix(b"\x1a"), layout.body
    if _ends_in_data(data, layout):
        return [*blocks, *(block for block, _ in tail)], {}
    records = Records(split_lines(data), layout.delimiter)
    rows = records.with_notes_whole(body, layout.is_spaced)
    start, is_in_doubt = find_footer(rows, body, layout.sample)
    line = tail[0][0].first_line + records.starts[start]
    notes = notes_on_footer(rows[start:], is_in_doubt, line, layout.file.name)
    return [*blocks, *_down_to(tail, line - 1)], notes


def _ends_in_data(data: bytes, layout: DelimitedLayout) -> bool:
    """A look at the last line, which spares a plain file the search for notes."""
    ending, body = data[-TAIL_BYTES:].rstrip(b"\r\n"), layout.body
    line = ending[max(ending.rfind(b"\n"), ending.rfind(b"\r")) + 1 :]
    rows = Records(split_lines(line), layout.delimiter).with_notes_whole(body, layout.is_spaced)
    return all(len(row) >= body.width and body.holds_data(row) for row in rows)


def fields_of(
    data: bytes, layout: DelimitedLayout, places: Sequence[int], first_line: int
) -> list[pa.Array]:
    """As bytes, without the rows that are wholly empty."""
    if layout.delimiter == GAP:  # Arrow takes only one character.
        return _irregular_fields(data, layout, places, first_line)
    stored = [place for place in places if place < layout.usual] or [0]
    unpadded = _unpadded(data) if layout.is_padded else data
    fields = None if unpadded is None else _regular_fields(unpadded, layout, stored)
    if fields is None:
        return _irregular_fields(data, layout, places, first_line)
    found, empty = dict(zip(stored, fields, strict=True)), pa.repeat(b"", len(fields[0]))
    return [found.get(place, empty) for place in places]


def _unpadded(data: bytes) -> bytes | None:
    """With one space between fields, and none about them. None if quotes may hold some."""
    if b'"' in data:
        return None
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    is_surplus = codes == ord(SPACE)
    is_surplus[:-1] &= codes[1:] <= ord(SPACE)
    single = codes[~is_surplus].tobytes()
    return single.replace(b"\n ", b"\n").replace(b"\r ", b"\r").removeprefix(b" ")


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
    # One full field shows that no row is empty.
    if all(pc.any(_blank(some)).as_py() for some in (fields[:1], fields)):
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
            if len(row) < layout.required or filled(row[layout.most :]):
                raise _ragged(layout, first_line + above, len(row), lines[above])
            for column, place in zip(columns, places, strict=True):
                column.append(original_bytes(row[place]) if place < len(row) else b"")
        above = consumed
    return [pa.array(column, pa.binary()) for column in columns]


def _ragged(layout: DelimitedLayout, line: int, fields: int, text: str) -> InputError:
    cause = (
        "The file may be truncated. If the table ends above this line, set option 'last_row' to "
        f"{line - 1}"
        if fields < layout.required
        else f"A value that holds {layout.delimiter!r} must be in quotes"
    )
    if layout.is_padded and fields > layout.most:
        cause += ", unless two or more part all fields: then set option 'delimiter' to 'spaces'"
    if line == layout.first_line and fields == layout.most + 1:
        cause += ". If R wrote row names, add a name for them at the start of the header"
    others = "the header has" if layout.most == len(layout.columns) else "other rows have"
    return InputError(
        f"Line {line} of {layout.file.name} has {counted(fields, 'field')} where {others} "
        f"{layout.required}: {text.strip()[:60]!r}. {cause}. If the header or the delimiter "
        f"{layout.delimiter!r} was misjudged, set option 'header_row' or 'delimiter'."
    )
