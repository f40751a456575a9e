"""Option `time`: any column of numbers, dates or periods, as numbers. Dates count in years."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats
from ebdask.base.arrow.chunk import TIME, Chunk
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError
from ebdask.base.times.dates import MONTHS, Dates, is_date, survey_dates, to_dates
from ebdask.base.times.periods import SPELLINGS, YEAR

SECONDS_PER_YEAR = 365.2425 * 86_400
PER_YEAR = {"": 12.0, "M": 12.0, "Q": 4.0, "W": 365.2425 / 7}
NAMED_MONTH = re.compile(rf"(?P<month>[a-z]{{3,9}})\.?[-/ ]?{YEAR}", re.I)
#: A span such as 2019-2023 stands at its last year.
SPAN = re.compile(rf"\d{{4}} ?[-–/] ?{YEAR}")


def survey_times(chunk: Chunk, column: str, date_order: str | None) -> Dates:
    """What the dates among its texts show of the order of day and month."""
    if not is_text(chunk.table[column].type):
        return Dates()
    texts = _texts(chunk.table[column]).dictionary
    return _dates_among(texts.filter(to_numbers(pa.chunked_array([texts]))[1]), date_order)[1]


def order_of_dates(surveys: Sequence[Dates], column: str, date_order: str | None) -> str:
    dates = reduce(Dates.merge, surveys, Dates())
    if date_order in dates.orders:
        return str(date_order)
    if dates.example is not None and len(dates.orders) != 1:
        raise InputError(
            f"In column {column!r}, the order of dates such as {dates.example!r} is in doubt. "
            "Set option 'date_order', or write them as 2026-01-31."
        )
    return min(dates.orders)


def with_times(chunk: Chunk, column: str, order: str) -> Chunk:
    """With one more column, `TIME`: NaN where the time is missing, and infinite if it is none."""
    values = chunk.table[column]
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if is_text(values.type):
        coded = _texts(values)
        times = np.append(_of_texts(coded.dictionary, order), np.nan)[coded.indices.fill_null(-1)]
    else:
        times = _of_typed(values)
    return replace(chunk, table=chunk.table.append_column(TIME, pa.array(times, pa.float64())))


def _texts(column: pa.ChunkedArray) -> pa.DictionaryArray:
    texts = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
    return texts.combine_chunks().dictionary_encode()


def _of_typed(column: pa.ChunkedArray) -> Floats:
    numbers = to_numbers(column)[0].astype(np.float64)
    is_dated = pa.types.is_timestamp(column.type) or pa.types.is_date(column.type)
    return 1970 + numbers / SECONDS_PER_YEAR if is_dated else numbers


def _of_texts(texts: pa.Array, order: str) -> Floats:
    numbers, is_other = to_numbers(pa.chunked_array([texts]))
    times, others = numbers.copy(), np.flatnonzero(np.asarray(is_other))
    is_dated, dates = _dates_among(texts.take(others), order)
    moments = to_dates(texts.take(others[is_dated]), dates.type, order)
    times[others[is_dated]] = _of_typed(pa.chunked_array([moments]))
    times[others[~is_dated]] = [_of_period(t) for t in texts.take(others[~is_dated]).to_pylist()]
    return times


def _dates_among(texts: pa.Array, declared: str | None) -> tuple[Floats, Dates]:
    """Which texts are dates, and what those have in common."""
    if dates := survey_dates(texts, declared):
        return np.ones(len(texts), bool), dates
    is_dated = np.array([is_date(text, declared) for text in texts.to_pylist()], bool)
    return is_dated, survey_dates(texts.filter(is_dated), declared) or Dates()


def _of_period(text: str) -> float:
    """The start of a month, a week or a quarter."""
    if span := SPAN.fullmatch(text):
        return float(span["year"])
    if (named := NAMED_MONTH.fullmatch(text)) and named["month"].lower() in MONTHS:
        return int(named["year"]) + (MONTHS[named["month"].lower()] - 1) / 12
    for found in filter(None, (spelling.fullmatch(text) for spelling in SPELLINGS)):
        share = (int(found["period"]) - 1) / PER_YEAR[re.sub("[^A-Z]", "", text.upper())]
        if 0 <= share < 1:
            return int(found["year"]) + share
    return np.inf
