"""Arrow columns as NumPy numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats, Mask
from ebdask.base.arrow.codes import CENSUS_CODES, MISSING, PLAIN_NUMBER
from ebdask.base.arrow.types import is_text

_MISSING = pa.array(["", *sorted(MISSING)], pa.large_string())
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def to_numbers(column: pa.ChunkedArray) -> tuple[Floats, Mask | None]:
    """The values, NaN where missing; and for a text column, which of them were not numbers.

    Dates, times and durations count seconds, whatever unit they were stored in.
    """
    kind = column.type
    if pa.types.is_dictionary(kind):
        return to_numbers(column.cast(kind.value_type))
    if is_text(kind):
        text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.large_string())))
        is_number = pc.match_substring_regex(text, PLAIN_NUMBER)
        is_other = pc.invert(pc.or_(is_number, pc.is_in(text, _MISSING))).fill_null(False)
        return to_numbers(pc.if_else(is_number, text, None).cast(pa.float64()))[0], (
            is_other.to_numpy()
        )
    if pa.types.is_date(kind):
        return to_numbers(column.cast(pa.timestamp("ms")))
    if pa.types.is_temporal(kind):
        ticks = column.cast(pa.int32() if kind.bit_width == 32 else pa.int64())
        return to_numbers(ticks)[0] / _PER_SECOND[kind.unit], None
    if not pa.types.is_float32(kind):
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(column.to_numpy()), None


def census_codes(values: Floats) -> Mask | None:
    """Which values are the Census Bureau's codes, or None if none is."""
    codes = np.array(CENSUS_CODES, values.dtype)
    if not np.fmin.reduce(values, initial=0) <= codes.max():
        return None
    found = np.isin(values, codes)
    return found if found.any() else None
