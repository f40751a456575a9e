"""The values in `key=value` folder names: their types, and what they say of a file's rows."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import pyarrow as pa

from ebdask.io.read.files import InputFile
from ebdask.io.read.where.pruning import Bounds

INTEGER = re.compile(r"0|-?[1-9][0-9]*")
ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
LOSSLESS = ((INTEGER, pa.int64()), (INTEGER, pa.uint64()), (ISO_DATE, pa.date32()))


def hive_types(files: Iterable[InputFile]) -> dict[str, pa.DataType]:
    """Integers or dates where every value would be written back the same; otherwise text."""
    values: dict[str, set[str | None]] = {}
    for file in files:
        for key, text in file.hive_values.items():
            values.setdefault(key, set()).add(text)
    return {key: _type([text for text in found if text]) for key, found in values.items()}


def folder_bounds(file: InputFile, types: Mapping[str, pa.DataType]) -> dict[str, Bounds]:
    known = ((key, text) for key, text in file.hive_values.items() if key in types)
    return {key: Bounds.constant(_value(text, types[key]) if text else None) for key, text in known}


def _value(text: str, kind: pa.DataType) -> int | date | str:
    if pa.types.is_integer(kind):
        return int(text)
    return date.fromisoformat(text) if pa.types.is_date(kind) else text


def _type(texts: Sequence[str]) -> pa.DataType:
    for pattern, kind in LOSSLESS:
        if texts and all(map(pattern.fullmatch, texts)):
            try:
                return pa.array(texts).cast(kind).type
            except pa.ArrowInvalid:
                continue
    return pa.string()
