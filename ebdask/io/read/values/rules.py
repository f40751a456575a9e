"""How one column's text becomes its values."""

import unicodedata
from dataclasses import dataclass
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import decoded
from ebdask.io.read.values.dates import to_dates
from ebdask.io.read.values.numbers import Numbers, plain_floats, without_missing

COMBINING = r"[\p{M}\x{1160}-\x{11FF}]"


@dataclass(frozen=True)
class Rule:
    action: Literal["cast", "text", "exact", "number", "date"]
    type: pa.DataType
    #: The decimal mark of a number, or the order of a date.
    convention: str = ""
    #: Set for numbers among which agencies' codes stand: the signs that end a bound.
    bound_signs: str = ""
    is_measured: bool = False

    def apply(self, texts: pa.Array) -> pa.Array:
        if self.action == "cast":
            return texts.cast(self.type)
        if self.action == "text":
            return _composed(texts)
        values = without_missing(texts)
        if self.action == "exact":
            return values.cast(self.type)
        if self.action == "date":
            return to_dates(values, self.type, self.convention)
        if self.bound_signs:
            values = decoded(values, self.bound_signs, is_measured=self.is_measured)
        direct = plain_floats(values, self.convention) if self.type == pa.float64() else None
        if direct is not None:
            return direct
        return pc.coalesce(Numbers(values).plain(self.convention), values).cast(self.type)


def _composed(texts: pa.Array) -> pa.Array:
    """One form for accented letters, which macOS stores as two characters."""
    foreign = texts.filter(pc.invert(pc.string_is_ascii(texts)))
    if not pc.match_substring_regex(foreign, COMBINING).true_count:
        return texts
    coded = pc.dictionary_encode(texts)
    composed = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
    return pa.array(composed, pa.string()).take(coded.indices)
