"""Columns as the plain values that a CSV file or a sheet can hold."""

import json

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import UNSIGNED

#: A spreadsheet that opens a CSV file runs such text as a formula.
FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"


def flat(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Lists and structs become JSON, bytes hexadecimal, and NaN null."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return flat(column.cast(kind.value_type))
    if pa.types.is_floating(kind):
        column = column.cast(pa.float32()) if pa.types.is_float16(kind) else column
        return pc.if_else(pc.is_nan(column), None, column)
    is_other = isinstance(kind, pa.BaseExtensionType) or pa.types.is_duration(kind)
    if pa.types.is_nested(kind) or is_other or "binary" in str(kind):
        return pa.chunked_array([map(_text, column.to_pylist())], pa.large_string())
    return column


def defused(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """With an apostrophe before text that begins like a formula. A number such as -3 is none."""
    is_formula = pc.match_substring_regex(texts, FORMULA)
    if not pc.any(is_formula).as_py():
        return texts
    is_number = pc.match_substring_regex(texts, rf"^[+-]?{UNSIGNED}$")
    marked = pc.utf8_replace_slice(texts, 0, 0, "'")
    return pc.if_else(pc.and_not(is_formula, is_number), marked, texts)


def _text(value: object) -> str | None:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_text)
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else str(value)
