"""The wanted fields of a block of delimited text."""

import re
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ebdask.base.errors import InputError, counted
from ebdask.io.read.text.body import filled
from ebdask.io.read.text.delimited_layout import DelimitedLayout
from ebdask.io.read.text.dialect import GAP, SPACE, original_bytes, records, split_lines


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
