"""Options for reading a table."""

import codecs
from dataclasses import dataclass
from typing import Any

from ebdask.options.base import COLUMN, MAPPING, Kind, OptionGroup, one_of, option, whole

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


@dataclass(frozen=True)
class ReadOptions(OptionGroup):
    """How to reach and read a table, whether for a fit or for scoring."""

    bad_rows: str = option(
        "error", one_of("error", "prior_only"), "What to do with rows that hold impossible values."
    )
    storage_options: dict[str, Any] | None = option(
        None, MAPPING, "Passed to fsspec for every URL. Never recorded.", secret=True
    )
    encoding: str | None = option(None, ENCODING, "A text file's encoding. Default: detected.")
    delimiter: str | None = option(None, DELIMITER, "The mark between fields. Default: detected.")
    decimal: str | None = option(
        None, one_of("point", "comma"), "The decimal mark, where 1,234 or 1.234 leaves it open."
    )
    date_order: str | None = option(
        None, one_of("dmy", "mdy", "ymd"), "The order in dates such as 01/02/2024."
    )
    header_row: int | None = option(
        None, whole(0, 1000), "The row of column names, from 1; 0 if none. Default: detected."
    )
    sheet: str | None = option(None, SHEET, "The workbook's sheet. Default: the one with a table.")
    missing: tuple[str, ...] = option(
        (), SPELLINGS, "More spellings of a missing value in text files and workbooks."
    )
