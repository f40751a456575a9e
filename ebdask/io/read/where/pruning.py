"""Which files or row groups may hold a row that meets a condition, going by their bounds."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ebdask.base.errors import InputError
from ebdask.io.read.where.rows import MismatchError, Values, compare, plain, truth_of, value_of
from ebdask.io.read.where.terms import COMPARISONS, Call, Column, Term, columns_of, spelled_as

Mask = NDArray[np.bool_]
MIRRORED = {
    "less": "greater",
    "less_equal": "greater_equal",
    "greater": "less",
    "greater_equal": "less_equal",
}


class Bounds(NamedTuple):
    """What is known of one column in one piece of a table. The defaults say nothing."""

    low: Any = None
    high: Any = None
    may_have_nulls: bool = True
    #: Every row holds `low`, which may be null.
    is_constant: bool = False

    @staticmethod
    def constant(value: Any) -> "Bounds":
        return Bounds(value, value, value is None, True)

    @staticmethod
    def of(low: Any, high: Any, nulls: int | None, rows: int | None) -> "Bounds":
        is_all_null = nulls is not None and nulls == rows
        return Bounds.constant(None) if is_all_null else Bounds(low, high, nulls != 0)


def may_match(
    condition: Term, pieces: Sequence[Mapping[str, Bounds]], types: Mapping[str, pa.DataType]
) -> Mask:
    """False only for a piece in which no row can meet the condition."""
    condition = spelled_as(condition, list(types))
    known = {
        name: _ColumnBounds.of([piece.get(name, Bounds()) for piece in pieces], types[name])
        for name in columns_of(condition)
        if name in types
    }
    return _outcomes(condition, known, len(pieces))[0]


@dataclass(frozen=True)
class _ColumnBounds:
    """A column's `Bounds` in every piece. A null end is unknown."""

    low: pa.Array
    high: pa.Array
    may_have_nulls: Mask
    is_constant: Mask

    @staticmethod
    def of(bounds: Sequence[Bounds], kind: pa.DataType) -> "_ColumnBounds":
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        try:
            low, high = (plain(pa.array([b[end] for b in bounds], kind)) for end in (0, 1))
        except (pa.ArrowException, OverflowError, TypeError):
            bounds, low, high = [Bounds()] * len(bounds), *[pa.nulls(len(bounds))] * 2
        nulls, constant = (np.array([b[flag] for b in bounds], bool) for flag in (2, 3))
        # Statistics leave NaN out, and it counts as null.
        return _ColumnBounds(low, high, nulls | pa.types.is_floating(kind), constant)


def _outcomes(term: Term, known: Mapping[str, _ColumnBounds], pieces: int) -> tuple[Mask, Mask]:
    """Whether the term may be true in some row of each piece, and whether it may be false."""
    if isinstance(term, Call) and term.operation in ("and", "or", "invert"):
        true, false = zip(*(_outcomes(part, known, pieces) for part in term.operands), strict=True)
        if term.operation == "invert":
            return false[0], true[0]
        every, some = np.logical_and.reduce, np.logical_or.reduce
        return (every(true), some(false)) if term.operation == "and" else (some(true), every(false))
    may_be_true, may_be_false = np.ones((2, pieces), bool)
    names = columns_of(term)
    if not known.keys() >= set(names):
        return may_be_true, may_be_false
    # Whatever is wrong with the condition is reported when it meets the rows.
    with suppress(InputError, MismatchError, pa.ArrowException):
        if isinstance(term, Call) and (found := _by_bounds(term, known)):
            may_be_true[:], may_be_false[:] = found
        exact = np.logical_and.reduce(
            [np.ones(pieces, bool), *(known[n].is_constant for n in names)]
        )
        values = {name: known[name].low.filter(exact) for name in names}
        truth = truth_of(term, pa.table(values or {"": pa.nulls(pieces)}))
        may_be_true[exact], may_be_false[exact] = _surely(truth), _surely(pc.invert(truth))
    return may_be_true, may_be_false


def _by_bounds(term: Call, known: Mapping[str, _ColumnBounds]) -> tuple[Any, Any] | None:
    """For a column beside constants."""
    operation, operands = term.operation, term.operands
    if operation in COMPARISONS and isinstance(operands[1], Column):
        operation, operands = MIRRORED.get(operation, operation), operands[::-1]
    column, *others = operands
    if not isinstance(column, Column) or any(map(columns_of, others)):
        return None
    bounds, values = known[column.name], [value_of(other, pa.table({})) for other in others]
    if operation == "is_null":
        return bounds.may_have_nulls, True
    if operation not in (*COMPARISONS, "is_in"):
        return None

    def may(end: pa.Array, comparison: str, value: Values) -> Mask:
        return ~_surely(pc.invert(compare(comparison, end, value)))

    def may_equal(value: Values) -> Mask:
        return may(bounds.low, "less_equal", value) & may(bounds.high, "greater_equal", value)

    if operation == "is_in":
        return reduce(np.logical_or, map(may_equal, values)), True
    [value] = values
    below, above = may(bounds.low, "less", value), may(bounds.high, "greater", value)
    equal = may_equal(value)
    return {
        "equal": (equal, below | above),
        "not_equal": (below | above, equal),
        "less": (below, equal | above),
        "less_equal": (below | equal, above),
        "greater": (above, below | equal),
        "greater_equal": (equal | above, below),
    }[operation]


def _surely(truth: Values) -> Mask:
    filled = pc.fill_null(truth, False)
    return np.asarray(filled.as_py() if isinstance(filled, pa.Scalar) else filled, bool)
