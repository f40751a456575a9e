"""CSV, TSV and their kin."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from ebdask.base.errors import InputError
from ebdask.io.read.files import InputFile
from ebdask.io.read.text.blocks import MAX_LINE_BYTES, Block, joined, overlong, whole_records
from ebdask.io.read.text.code_pages import Decoder
from ebdask.io.read.text.delimited_layout import DelimitedLayout, Records, find_layout
from ebdask.io.read.text.dialect import leading_comments, split_lines
from ebdask.io.read.text.fields import fields_of
from ebdask.io.read.text.footer import footer_start, note_on_footer
from ebdask.io.read.text.reader import Cells, Reader, note_on_last_row, note_on_total
from ebdask.io.read.text.streams import Cursor, TextStream, open_text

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
        """With the blocks of its rows, which end above any notes."""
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
    start = footer_start(rows, body, layout.sample)
    line = tail[0][0].first_line + records.starts[start]
    notes = note_on_footer(rows[start:], f"line {line} of {layout.file.name}")
    return [*blocks, *_down_to(tail, line - 1)], notes


def _ends_in_data(data: bytes, layout: DelimitedLayout) -> bool:
    """A look at the last line, which spares a plain file the search for notes."""
    ending, body = data[-TAIL_BYTES:].rstrip(b"\r\n"), layout.body
    line = ending[max(ending.rfind(b"\n"), ending.rfind(b"\r")) + 1 :]
    rows = Records(split_lines(line), layout.delimiter).with_notes_whole(body, layout.is_spaced)
    return all(len(row) >= body.width and body.holds_data(row) for row in rows)
