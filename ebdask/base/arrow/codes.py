"""Cells as numbers, and the codes that stand for none. docs/input-files.md has their sources."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats, Mask
from ebdask.base.arrow.types import is_text

#: What stands for a missing value among numbers, dates or booleans, in lower case.
MISSING = frozenset(
    (
        *("na", "n/a", "n.a.", "<na>", "nan", "-nan", "+nan", "nat", "null", "(null)", "\\n"),
        *("none", "nil", "missing", ".", "..", "...", "?", "-", "--", "---", "–", "—", "−"),
        *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
    )
)
UNSIGNED = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
PLAIN_NUMBER = rf"^[+-]?({UNSIGNED}|inf(inity)?)$"
#: In lower case. Among numbers, each is a missing value.
WITHHELD = frozenset(
    (
        *("suppressed", "unreliable", "withheld", "confidential", "no data", "not reported"),
        *("not available", "not applicable", "unavailable", "data not available", "…", ":"),
        *("data suppressed", "privacysuppressed", "redacted", "masked", "no data available"),
        *("not calculated", "not disclosed", "not published", "not recorded", "not shown"),
        *("insufficient data", "too few to report", "†", "‡"),
        *("*", "**", "***", "(x)", "(d)", "(s)", "(na)", "[c]", "[u]", "[w]", "[x]", "[z]"),
    )
)
#: Only in an estimate or its noise. Elsewhere X may be a chromosome, and F a grade.
WITHHELD_LETTERS = frozenset(("n", "x", "f"))
#: The Census Bureau's marks for an estimate that is fixed to a known total: its margin is 0.
CONTROLLED, CONTROLLED_CODE = "*****", -555555555
#: The numbers that its API gives for -, N, (X), **, *** and *****.
CENSUS_CODES = (-666666666, -999999999, -888888888, -222222222, -333333333, CONTROLLED_CODE)
#: CDC WONDER's flag on a rate that it prints nonetheless.
FLAGGED = r"(?i)(\d) ?\(unreliable\)$"
#: As margins are printed.
PLUS_OR_MINUS = r"^(?:±|\+/-) ?([$€£]?[\d.])"
_MISSING = pa.array(["", *sorted(MISSING)], pa.large_string())
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def is_withheld(texts: pa.Array, *, letters: bool) -> pa.Array:
    words = WITHHELD | WITHHELD_LETTERS if letters else WITHHELD
    return pc.is_in(pc.ascii_lower(texts), pa.array(sorted(words), texts.type))


def is_bound(texts: pa.Array, signs: str = "-+") -> pa.Array:
    """A value in an open-ended class, such as 250,000+ or 2,500-."""
    return pc.match_substring_regex(texts, rf"^[$€£]?\d[\d,.]*[{signs}]$").fill_null(False)


def decoded(texts: pa.Array, bound_signs: str, *, is_measured: bool) -> pa.Array:
    """Numbers or nulls in place of the codes.

    A bound is no estimate, but as a covariate 250,000+ is best taken at its limit. 2,500- is not,
    since it might be negative after all.
    """
    texts = pc.replace_substring_regex(texts, FLAGGED, r"\1")
    texts = pc.replace_substring_regex(texts, PLUS_OR_MINUS, r"\1")
    nothing = pa.scalar(None, texts.type)
    if not is_measured:
        texts = pc.if_else(is_bound(texts, "+"), pc.utf8_rtrim(texts, "+"), texts)
    texts = pc.if_else(is_bound(texts, bound_signs), nothing, texts)
    controlled = pa.scalar(str(CONTROLLED_CODE), texts.type) if is_measured else nothing
    texts = pc.if_else(pc.equal(texts, CONTROLLED), controlled, texts)
    return pc.if_else(is_withheld(texts, letters=is_measured), nothing, texts)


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
