"""A condition's value on each row, in SQL's three-valued logic, and the rows that pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.types import is_number_type, is_string
from ebdask.base.errors import InputError, counted, did_you_mean
from ebdask.io.read.source import Source, Wanted, Wrapper
from ebdask.io.read.where.operands import (
    MismatchError,
    Values,
    as_double,
    comparable,
    described,
    is_moment,
    moment,
    plain,
)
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

UNKNOWN = pa.scalar(None, pa.bool_())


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
