"""Bring values to the types in which SQL compares them."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.types import is_number_type, is_string

#: A column's values, or one value for every row.
Values: TypeAlias = pa.Array | pa.ChunkedArray | pa.Scalar
#: Holds every 64-bit integer, and every decimal of up to 38 digits.
EXACT = pa.decimal256(76, 38)


class MismatchError(TypeError):
    """Its text says what does not fit, and what to do."""


def plain(values: Values) -> Values:
    """Without dictionaries or time zones, which leaves UTC; and with NaN as null."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if pa.types.is_timestamp(values.type):
        return values.cast(pa.timestamp(values.type.unit))
    if pa.types.is_floating(values.type):
        values = values.cast(pa.float32()) if values.type == pa.float16() else values
        return pc.if_else(pc.is_nan(values), None, values)
    return values


def is_moment(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))


def as_double(values: Values) -> Values:
    if pa.types.is_decimal(values.type):
        # Arrow's direct cast does not always give the nearest double.
        values = values.cast(pa.string())
    return values.cast(pa.float64(), safe=False)


def comparable(first: Values, second: Values) -> tuple[Values, Values]:
    """The two in one type. A literal takes a column's type wherever that can hold it."""
    if first.type == second.type:
        return first, second
    if pa.types.is_null(first.type):
        return first.cast(second.type), second
    if pa.types.is_null(second.type):
        return first, second.cast(first.type)
    first, second = _as_type_of(first, second), _as_type_of(second, first)
    kinds = first.type, second.type
    if first.type == second.type:
        return first, second
    if all(map(is_number_type, kinds)) and any(map(pa.types.is_floating, kinds)):
        return as_double(first), as_double(second)
    common = _common_type(*kinds)
    return first.cast(common), second.cast(common)


def moment(text: str) -> pa.Scalar:
    try:
        parsed = datetime.fromisoformat(text.strip())
    except ValueError:
        raise MismatchError(f"{text!r:.40} is not a date. Write it as '2026-01-31'") from None
    # Python's own times stop at microseconds.
    with suppress(ValueError):
        if (finer := pd.Timestamp(text)).nanosecond:
            return pa.scalar(finer.value, pa.timestamp("ns"))
    return plain(pa.scalar(parsed.astimezone(UTC) if parsed.tzinfo else parsed))


def described(kind: pa.DataType) -> str:
    tests = {"text": is_string, "a number": is_number_type, "a date": is_moment}
    tests["true or false"] = pa.types.is_boolean
    return next((name for name, test in tests.items() if test(kind)), str(kind))


def _as_type_of(literal: Values, other: Values) -> Values:
    kind = other.type
    if not isinstance(literal, pa.Scalar):
        return literal
    if is_string(literal.type) and literal.is_valid and not is_string(kind):
        return _from_text(literal.as_py(), kind)
    if is_number_type(literal.type) and not isinstance(other, pa.Scalar):
        if kind == pa.float32() and not pa.types.is_floating(literal.type):
            return as_double(literal).cast(kind)
        if pa.types.is_integer(kind) and pa.types.is_integer(literal.type):
            with suppress(pa.ArrowInvalid):
                return literal.cast(kind)
    return literal


def _from_text(text: str, kind: pa.DataType) -> pa.Scalar:
    if is_moment(kind):
        return moment(text)
    try:
        if isinstance(kind, pa.UuidType):
            return pa.ExtensionScalar.from_storage(kind, bytes.fromhex(text.replace("-", "")))
        return plain(pa.scalar(text).cast(kind))
    except (ValueError, pa.ArrowException):
        raise MismatchError(
            f"the column is {described(kind)}, and {text!r:.40} cannot be read as its {kind}"
        ) from None


def _common_type(*kinds: pa.DataType) -> pa.DataType:
    if all(map(is_string, kinds)):
        return pa.large_string()
    if all(map(pa.types.is_integer, kinds)) and pa.uint64() not in kinds:
        return pa.int64()
    if all(map(is_number_type, kinds)):
        return EXACT
    if all(map(is_moment, kinds)):
        return pa.timestamp("ns" if pa.timestamp("ns") in kinds else "us")
    found = f"it compares {' with '.join(map(described, kinds))}"
    if any(map(is_string, kinds)):
        found += (
            ". Put a value in single quotes to compare it as text. If the column is text only "
            "because of words such as 'pending', name those in 'missing'"
        )
    raise MismatchError(found)
