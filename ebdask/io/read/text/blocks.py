"""Cut a stream into blocks of whole records, which can then be parsed apart."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

from ebdask.base.errors import InputError
from ebdask.io.read.text.streams import PIECE_BYTES, TextStream

#: Without a limit, one stray quote would make the rest of a file a single record.
MAX_LINE_BYTES = 4 * 2**20
#: A partition of text, which takes several times its size while it is parsed.
BLOCK_BYTES = 16 * 2**20
BLOCK_LINES = 250_000


@dataclass(frozen=True)
class Block:
    """A range of a file's UTF-8 stream."""

    span: range
    first_line: int
    lines: int


def whole_records(
    text: TextStream, name: str, first_line: int, delimiter: str | None
) -> Iterator[tuple[Block, bytes]]:
    """Short runs of whole records. With a delimiter, a line break within quotes ends none."""
    pending, start, line = b"", text.position, first_line
    while True:
        piece = text.read(min(PIECE_BYTES, MAX_LINE_BYTES + 2 - len(pending)))
        pending += piece
        closed = _closed_length(pending, delimiter)
        end = _last_record_end(pending, closed, delimiter) if piece else closed
        is_overlong = len(pending) - end > MAX_LINE_BYTES + 1
        if closed < len(pending) and (is_overlong or not piece):
            raise InputError(
                f"In {name}, the quote that opens on line {line + _count_lines(pending[:closed])} "
                "is not closed. The file is truncated, or a quote in a value was not doubled."
            )
        if is_overlong:
            raise overlong(name, line)
        if end:
            records, pending = pending[:end], pending[end:]
            lines = _count_lines(records)
            yield Block(range(start, start + end), line, lines), records
            start, line = start + end, line + lines
        if not piece:
            return


def joined(runs: Iterable[Block]) -> tuple[Block, ...]:
    """Consecutive runs together, up to the size of a partition."""
    blocks: list[Block] = []
    for run in runs:
        if blocks and fits(len(blocks[-1].span) + len(run.span), blocks[-1].lines + run.lines):
            last = blocks.pop()
            span = range(last.span.start, run.span.stop)
            blocks.append(Block(span, last.first_line, last.lines + run.lines))
        else:
            blocks.append(run)
    return tuple(blocks)


def fits(size: int, lines: int) -> bool:
    return size <= BLOCK_BYTES and lines <= BLOCK_LINES


def overlong(name: str, line: int) -> InputError:
    return InputError(
        f"Line {line} of {name} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
        "The file should have one row on each line."
    )


def _count_lines(data: bytes) -> int:
    lone_returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + lone_returns


def _closed_length(data: bytes, delimiter: str | None) -> int:
    """The length of `data` before any quoted value that is still open."""
    if delimiter is None or b'"' not in data:
        return len(data)
    match = _closed_text(delimiter).match(data)
    return match.end() if match else 0


def _last_record_end(data: bytes, closed: int, delimiter: str | None) -> int:
    while True:
        # A final carriage return may be the first half of a line end.
        returns = data.rfind(b"\r", 0, min(closed, len(data) - 1))
        end = max(data.rfind(b"\n", 0, closed), returns) + 1
        if data.find(b'"', end, closed) < 0:
            return end
        closed = _closed_length(data[:end], delimiter)
        if closed == end:
            return end


@cache
def _closed_text(delimiter: str) -> re.Pattern[bytes]:
    """Only a quote that starts a field opens a value, so 5" is plain text.

    A value of several lines must end its field: else a stray quote would swallow rows unseen.
    """
    mark = re.escape(delimiter)
    opening = rf'(?:(?<![^{mark}\r\n])|(?<=[{mark}] ))"'
    one_line = r'[^"\r\n]*+(?:""[^"\r\n]*+)*+"'
    many_lines = rf'[^"]*+(?:""[^"]*+)*+"(?= *(?:[{mark}\r\n]|\Z))'
    pattern = rf'(?:[^"]*+(?:{opening}(?:{one_line}|{many_lines})|(?!{opening})"))*+[^"]*+'
    return re.compile(pattern.encode())
