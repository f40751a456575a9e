"""Options for reading a table."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from ebdask.options.base import COLUMN, MAPPING, Kind, Option, OptionGroup, whole

NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "bar": "|"}


def _encoding(value: Any) -> str:
    try:
        "a".encode(value)
    except LookupError:
        raise ValueError from None
    return codecs.lookup(value).name


def _delimiter(value: Any) -> str:
    mark = NAMED_DELIMITERS.get(value, value)
    if not isinstance(mark, str) or len(mark) != 1:
        raise ValueError
    if not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise ValueError
    return mark


def _spellings(value: Any) -> tuple[str, ...]:
    value = value.split(",") if isinstance(value, str) else value
    listed = value if isinstance(value, list | tuple | set | frozenset) else [value]
    if not all(isinstance(item, str | int | float) for item in listed):
        raise TypeError
    return tuple(str(item).strip() for item in listed)


ENCODING = Kind("NAME", "the name of an encoding, such as 'cp1252'", _encoding)
DELIMITER = Kind("MARK", "one punctuation mark, or 'tab'", _delimiter)
SHEET = Kind("NAME", "a sheet's name", COLUMN.parse)
SPELLINGS = Kind("VALUES", "a value or a list of them", _spellings)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(OptionGroup):
    """How to reach and read a table, whether for a fit or for scoring."""

    bad_rows: Annotated[
        Literal["error", "prior_only"], Option("What to do with rows that hold impossible values.")
    ] = "error"
    storage_options: Annotated[
        dict[str, Any] | None, Option("Passed to fsspec for every URL. Never recorded.", MAPPING)
    ] = field(default=None, repr=False)
    encoding: Annotated[
        str | None, Option("A text file's encoding. Default: detected.", ENCODING)
    ] = None
    delimiter: Annotated[
        str | None, Option("The mark between fields. Default: detected.", DELIMITER)
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None,
        Option("The decimal mark, where 1,234 or 1.234 leaves it open."),
    ] = None
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Option("The order in dates such as 01/02/2024.")
    ] = None
    header_row: Annotated[
        int | None,
        Option("The row of column names, from 1; 0 if none. Default: detected.", whole(0, 1000)),
    ] = None
    sheet: Annotated[
        str | None, Option("The workbook's sheet. Default: the one with a table.", SHEET)
    ] = None
    missing: Annotated[
        Sequence[str | float],
        Option("More spellings of a missing value in text files and workbooks.", SPELLINGS),
    ] = ()
