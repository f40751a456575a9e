"""The `missing` option on typed columns, so that every format reads a table alike."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import PLAIN_NUMBER


def is_listed(column: pa.Array, missing: Sequence[str]) -> pa.Array:
    """Text matches once trimmed, and numbers by value, so that `-999` is also `-999.0`."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return is_listed(column.dictionary, missing).take(column.indices).fill_null(False)
    if "string" in str(kind) and not pa.types.is_nested(kind):
        texts = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
        found = pc.is_in(texts, pa.array(missing, pa.large_string()))
        if len(_as(missing, pa.float64())):
            is_number = pc.match_substring_regex(texts, PLAIN_NUMBER, ignore_case=True)
            # A zero-padded code is not the number that it looks like.
            is_number = pc.and_not(is_number, pc.match_substring_regex(texts, r"^0\d"))
            numbers = pc.if_else(is_number, texts, None).cast(pa.float64())
            found = pc.or_(found, is_listed(numbers, missing))
        return found
    if pa.types.is_decimal(kind) or pa.types.is_float16(kind):
        return is_listed(column.cast(pa.string()), missing)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_temporal(kind):
        return pc.is_in(column, _as(missing, kind))
    return pa.repeat(False, len(column))


def _as(missing: Sequence[str], kind: pa.DataType) -> pa.Array:
    """The listed values that this type can hold."""
    routes = [(kind,), (pa.float64(), kind)] if pa.types.is_integer(kind) else [(kind,)]
    found = [pa.array([], kind)]
    for text in missing:
        for route in routes:
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                value = pa.array([text.replace("−", "-")])
                for step in route:
                    value = value.cast(step)
                found.append(value)
    return pa.concat_arrays(found)


def without_missing_values(chunk: Chunk, missing: Sequence[str], keys: Collection[str]) -> Chunk:
    """The listed values become nulls, except in the `keys` columns, which fix the folds."""
    table = chunk.table
    for name in (name for name in table.column_names if name not in keys):
        pieces = [_with_nulls(piece, is_listed(piece, missing)) for piece in table[name].chunks]
        column = pa.chunked_array(pieces, table[name].type)
        table = table.set_column(table.column_names.index(name), name, column)
    return replace(chunk, table=table)


def _with_nulls(values: pa.Array, mask: pa.Array) -> pa.Array:
    if not mask.true_count:
        return values
    # Unlike `if_else`, a null in a filter serves every type.
    return values.filter(pc.if_else(mask, None, True), null_selection_behavior="emit_null")
