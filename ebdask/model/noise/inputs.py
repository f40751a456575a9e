"""The input as a family of noise reads it: columns by option, and ways to report odd values."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.base.summary import WarningCode

#: Beyond this, float64 cannot count one by one.
MOST_COUNTED = 1e15


class Oddity(NamedTuple):
    """A kind of value that has a defined reading, which the user should hear of."""

    noun: str
    advice: str
    #: The warning that it raises once this share of the rows has it.
    code: WarningCode | None = None
    warning_share: float = 0.0
    #: Whether fewer rows get a note.
    is_noted: bool = True


#: A count that is missing beside its denominator. Whether it was withheld is judged later.
MISSING_COUNT = Oddity("missing count", "", is_noted=False)


class InputColumns(Protocol):
    """A partition of the input, by the names of the options."""

    #: Each option's column or number.
    given: Mapping[str, str | float]
    #: The name of the working scale.
    scale: str
    #: The rows that have broken a rule so far.
    bad: Mask

    def numbers(self, option: str) -> Floats: ...
    def non_negative(self, option: str, plural: str) -> Floats: ...
    def forbid(self, rows: Mask, option: str, noun: str, rule: str) -> None: ...
    def remark(self, rows: Mask, option: str, oddity: Oddity) -> None: ...


def read_counts(columns: InputColumns, option: str, plural: str) -> Floats:
    """NaN where nothing was counted."""
    counts = columns.non_negative(option, plural)
    columns.forbid(counts > MOST_COUNTED, option, "huge value", f"{plural} cannot exceed 1e15.")
    return np.where(counts > 1 / MOST_COUNTED, counts, np.nan)
