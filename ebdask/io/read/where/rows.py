"""A condition's value on each row, in SQL's three-valued logic, and the rows that pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.types import is_moment, is_number_type, is_string
from ebdask.base.errors import InputError, counted, did_you_mean
from ebdask.io.read.source import Source, Wanted, Wrapper
from ebdask.io.read.where.terms import (
    COMPARISONS,
    Call,
    Column,
    Literal,
    Term,
    columns_of,
    compared_columns,
    spelled_as,
)

#: A column's values, or one value for every row.
Values: TypeAlias = pa.Array | pa.ChunkedArray | pa.Scalar
#: Holds every 64-bit integer, and every decimal of up to 38 digits.
EXACT = pa.decimal256(76, 38)
UNKNOWN = pa.scalar(None, pa.bool_())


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


def truth_of(condition: Term, table: pa.Table) -> pa.Array | pa.ChunkedArray:
    """True, false or null for each row."""
    found = value_of(condition, table)
    with _explained(condition):
        found = _logical(found)
    return pa.repeat(found, len(table)) if isinstance(found, pa.Scalar) else found


def value_of(term: Term, table: pa.Table) -> Values:
    if isinstance(term, Literal):
        return pa.scalar(term.value)
    if isinstance(term, Column):
        return plain(table[term.name])
    if term.operation in ("and", "or"):
        connect = pc.and_kleene if term.operation == "and" else pc.or_kleene
        return reduce(connect, (truth_of(operand, table) for operand in term.operands))
    operands = [value_of(operand, table) for operand in term.operands]
    with _explained(term):
        return OPERATIONS[term.operation](*operands)


def compare(operation: str, first: Values, second: Values) -> Values:
    first, second = comparable(first, second)
    if pa.types.is_null(first.type):
        return UNKNOWN
    if isinstance(first.type, pa.BaseExtensionType):
        first, second = (_stored(values) for values in (first, second))
    return pc.call_function(operation, [first, second])


@contextmanager
def _explained(term: Term) -> Iterator[None]:
    try:
        yield
    except (MismatchError, pa.ArrowException) as error:
        text = term.text if isinstance(term, Call) else getattr(term, "name", "the value")
        raise InputError(f"Option 'where' cannot work out {text}: {error}.") from None


def _stored(values: Values) -> Values:
    return values.value if isinstance(values, pa.Scalar) else values.cast(values.type.storage_type)


def _of_type(values: Values, test: Callable[[pa.DataType], bool], kind: pa.DataType) -> Values:
    """A column without values has no type of its own, and takes `kind`."""
    if pa.types.is_null(values.type):
        return values.cast(kind)
    if not test(values.type):
        raise MismatchError(f"it needs {described(kind)}, but has {described(values.type)}")
    return values


def _logical(values: Values) -> Values:
    return _of_type(values, pa.types.is_boolean, pa.bool_())


def _is_in(values: Values, *choices: pa.Scalar) -> Values:
    """A value that is not among the choices may still be the one that is null."""
    if isinstance(values, pa.Scalar) or isinstance(values.type, pa.BaseExtensionType):
        return reduce(pc.or_kleene, (compare("equal", values, choice) for choice in choices))
    by_type: dict[pa.DataType, list[pa.Scalar]] = {}
    no_rows = values[:0]
    for choice in choices:
        choice = comparable(no_rows, choice)[1]
        by_type.setdefault(choice.type, []).append(choice)
    found = pc.if_else(pc.is_valid(values), False, UNKNOWN)
    for kind, alike in by_type.items():
        listed, candidates = pa.array(alike, kind), comparable(values, alike[0])[0]
        if pa.types.is_floating(kind):  # A hash tells -0.0 from 0.0, and their sum with 0 is 0.0.
            listed, candidates = (pc.add(v, pa.scalar(0, kind)) for v in (listed, candidates))
        found = pc.or_kleene(found, pc.is_in(candidates, listed, skip_nulls=True))
        found = pc.or_kleene(found, UNKNOWN) if listed.null_count else found
    return found


def _is_distinct(first: Values, second: Values) -> Values:
    one_is_null = pc.xor(pc.is_null(first), pc.is_null(second))
    return pc.coalesce(compare("not_equal", first, second), one_is_null)


def _like(values: Values, pattern: Values, ignore_case: bool = False) -> Values:
    if not isinstance(pattern, pa.Scalar) or not is_string(pattern.type) or not pattern.is_valid:
        raise MismatchError("its pattern must be text in single quotes")
    # In Arrow a backslash escapes, and in standard SQL it does not.
    escaped = pattern.as_py().replace("\\", "\\\\")
    return pc.match_like(_of_type(values, is_string, pa.string()), escaped, ignore_case=ignore_case)


def _numbers(operands: Sequence[Values]) -> list[Values]:
    """As 64-bit integers if all are integers, and otherwise as doubles."""
    numbers = [_of_type(values, is_number_type, pa.int64()) for values in operands]
    are_whole = all(pa.types.is_integer(values.type) for values in numbers)
    return [values.cast(pa.int64()) if are_whole else as_double(values) for values in numbers]


def _arithmetic(name: str, *operands: Values) -> Values:
    return plain(pc.call_function(f"{name}_checked", _numbers(operands)))


def _divide(*operands: Values) -> Values:
    dividend, divisor = map(as_double, _numbers(operands))
    return plain(pc.divide(dividend, _nonzero(divisor)))


def _remainder(*operands: Values) -> Values:
    dividend, divisor = _numbers(operands)
    if not pa.types.is_integer(dividend.type):
        raise MismatchError("it needs whole numbers")
    divisor = _nonzero(divisor)
    return pc.subtract(dividend, pc.multiply(pc.divide(dividend, divisor), divisor))


def _nonzero(divisor: Values) -> Values:
    return pc.if_else(pc.equal(divisor, 0), None, divisor)


def _on_text(name: str, values: Values) -> Values:
    return pc.call_function(name, [_of_type(values, is_string, pa.string())])


def _timestamp(values: Values) -> Values:
    if not is_string(values.type):
        return _of_type(values, is_moment, pa.date32())
    is_literal = isinstance(values, pa.Scalar) and values.is_valid
    return moment(values.as_py()) if is_literal else values.cast(pa.timestamp("us"))


def _coalesce(*operands: Values) -> Values:
    return reduce(lambda first, second: pc.coalesce(*comparable(first, second)), operands)


OPERATIONS: dict[str, Callable[..., Values]] = {
    **{name: partial(compare, name) for name in COMPARISONS},
    **{n: partial(_arithmetic, n) for n in ("add", "subtract", "multiply", "negate", "abs")},
    **{name: partial(_on_text, name) for name in ("utf8_lower", "utf8_upper", "utf8_length")},
    "invert": lambda values: pc.invert(_logical(values)),
    "is_in": _is_in,
    "is_null": pc.is_null,
    "is_distinct": _is_distinct,
    "like": _like,
    "ilike": partial(_like, ignore_case=True),
    "divide": _divide,
    "remainder": _remainder,
    "coalesce": _coalesce,
    "double": lambda values: plain(as_double(values)),
    "timestamp": _timestamp,
    "date": lambda values: _timestamp(values).cast(pa.date32(), safe=False),
    "year": lambda values: pc.year(_timestamp(values)),
    "month": lambda values: pc.month(_timestamp(values)),
    "day": lambda values: pc.day(_timestamp(values)),
}


@dataclass(frozen=True)
class Filtered(Wrapper):
    condition: Term

    def load(self, wanted: Wanted) -> Source:
        condition = spelled_as(self.condition, self.columns)
        for name in columns_of(condition):
            if name not in self.columns:
                hint = did_you_mean(name, self.columns) or " Text goes in single quotes."
                raise InputError(f"Option 'where' names {name!r}, which is not a column.{hint}")
        needed = tuple(dict.fromkeys([*wanted.columns, *columns_of(condition)]))
        source = self.dataset.load(replace(wanted, columns=needed))
        truth_of(condition, source.schema.empty_table())  # Refuses types that do not fit.
        source = source.only(wanted.columns, _passes, condition)
        failed = source.excluded_rows or 0
        note = f"Option 'where' left out {'all ' * (not source.rows)}{counted(failed, 'row')}"
        if source.unopened_files:
            note += f", and {counted(source.unopened_files, 'file')} that it did not need to open"
        if failed and not source.rows:
            raise nothing_passes(f"{note}.")
        chosen_by = compared_columns(condition) if failed else frozenset()
        return replace(source, notes=(*source.notes, f"{note}."), chosen_by=chosen_by)


def nothing_passes(found: str) -> InputError:
    return InputError(f"{found} Check its values' spelling and letter case.")


def _passes(chunk: Chunk, condition: Term) -> np.ndarray:
    return np.asarray(truth_of(condition, chunk.table).fill_null(False), bool)
