"""A mergeable summary of what a column's text could be."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import decoded, is_bound, is_withheld
from ebdask.base.arrow.types import PROBE, try_cast
from ebdask.base.times.dates import Dates, survey_dates
from ebdask.io.read.values.numbers import (
    MARKS,
    Numbers,
    first_where,
    matches,
    plain_floats,
    plain_traits,
    without_missing,
)

#: Exact types, narrowest first. Integers too long for 64 bits are codes, and stay text.
EXACT = ("int64", "uint64", "long integer", "bool")
#: A column has few open-ended classes, and many negative numbers.
MOST_LOWER_BOUNDS = 3
CANONICAL_INTEGER = r"0|-?[1-9]\d*"


@dataclass(frozen=True)
class Survey:
    #: Cells that are not empty, and those of them that are not a spelling of missing either.
    filled: int = 0
    values: int = 0
    numbers: int = 0
    #: The exact types that hold every value.
    exact: frozenset[str] = frozenset(EXACT)
    #: A first example of each habit of writing numbers, and under "text" of what is no number.
    traits: Mapping[str, str] = field(default_factory=dict)
    dates: Dates | None = field(default_factory=Dates)
    #: Cells with an agency's word or flag, or a bound such as 250,000+. They count as numbers.
    coded: int = 0
    #: Some of the values such as 2,500-, which are either bounds or negative.
    trailing_minus: frozenset[str] = frozenset()
    #: Their traits, which matter only if they are read as numbers.
    minus_traits: Mapping[str, str] = field(default_factory=dict)


def tidy(texts: pa.Array, missing: Sequence[str | float]) -> pa.Array:
    """Trim the cells, and make null those that are empty or that the user calls missing."""
    trimmed = pc.utf8_trim_whitespace(texts)
    is_missing = pc.is_in(trimmed, pa.array(["", *missing]))
    return pc.if_else(is_missing, None, trimmed) if is_missing.true_count else trimmed


def survey(texts: pa.Array, *, is_label: bool, is_numeric: bool, date_order: str | None) -> Survey:
    filled = texts.drop_null()
    if is_label and not is_numeric:
        return Survey(len(filled), len(filled), exact=_exact_types(filled), dates=None)
    values = without_missing(filled)
    values = values.drop_null() if values.null_count else values
    if len(values) == 0:
        return Survey(len(filled))
    exact = _exact_types(values)
    for mark in MARKS:
        if plain_floats(values, mark) is not None:
            traits = {} if exact else plain_traits(values, mark)
            return Survey(len(filled), len(values), len(values), exact, traits, None)
    counts = pc.value_counts(values)
    distinct = counts.field("values")
    plain = decoded(distinct, "+", is_measured=is_numeric)
    is_coded = pc.not_equal(plain, distinct).fill_null(True)
    numbers = Numbers(plain)
    is_number = pc.or_(numbers.valid, plain.is_null())
    examples = {
        "text": pc.invert(is_number),
        "number": numbers.valid,
        "withheld": is_withheld(distinct, letters=is_numeric),
        "bound": is_bound(distinct, "+"),
    }
    has_minus = is_bound(distinct, "-")
    traits = numbers.traits(pc.invert(has_minus))
    traits |= {
        name: text for name, mask in examples.items() if (text := first_where(distinct, mask))
    }
    count, coded = (
        pc.sum(counts.field("counts").filter(mask)).as_py() or 0 for mask in (is_number, is_coded)
    )
    dates = None if count or is_numeric else survey_dates(distinct, date_order)
    trailing_minus = _some(distinct.filter(has_minus).to_pylist())
    of_minus = numbers.traits(has_minus) if trailing_minus else {}
    found = exact, traits, dates, coded, trailing_minus, of_minus
    return Survey(len(filled), len(values), count, *found)


def merge_surveys(surveys: Sequence[Survey]) -> Survey:
    return reduce(_merge, surveys)


def _merge(first: Survey, second: Survey) -> Survey:
    return Survey(
        first.filled + second.filled,
        first.values + second.values,
        first.numbers + second.numbers,
        first.exact & second.exact,
        {**second.traits, **first.traits},
        first.dates.merge(second.dates) if first.dates and second.dates else None,
        first.coded + second.coded,
        _some(first.trailing_minus | second.trailing_minus),
        {**second.minus_traits, **first.minus_traits},
    )


def _some(texts: Iterable[str]) -> frozenset[str]:
    return frozenset(sorted(texts)[: MOST_LOWER_BOUNDS + 1])


def _exact_types(values: pa.Array) -> frozenset[str]:
    if len(values) == 0:
        return frozenset(EXACT)
    if _all_match(values, CANONICAL_INTEGER):
        widths = [name for name in EXACT[:2] if _holds(values, name)]
        return frozenset([*widths, "long integer"])
    return frozenset(["bool"] if _all_match(values, "(?i:true|false)") else [])


def _holds(integers: pa.Array, width: str) -> bool:
    if width == "uint64" and pc.starts_with(integers, "-").true_count:
        return False
    return try_cast(integers, pa.type_for_alias(width)) is not None


def _all_match(values: pa.Array, pattern: str) -> bool:
    return not any(matches(part, pattern).false_count for part in (values[:PROBE], values))
