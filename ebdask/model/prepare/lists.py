"""A column that holds several values in a row, as an Arrow list of tags or of numbers."""

import ast
import json
import re
import unicodedata
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.types import is_number
from ebdask.model.hashing import canonical_texts

#: The first of these that a column holds separates its tags, so that tags may hold the later ones.
SEPARATORS = "|;,"
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


def is_list(kind: pa.DataType) -> bool:
    """Of plain values."""
    lists = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.FixedShapeTensorType
    return isinstance(kind, lists) and not pa.types.is_nested(kind.value_type)


def as_tags(column: pa.ChunkedArray, separator: str) -> tuple[Any, Any, list[str]]:
    """For each tag in turn: its row, and its place in the list of texts. These may repeat."""
    lists = _as_lists(column) if is_list(column.type) else _split(column, separator)
    coded = pc.list_flatten(lists).dictionary_encode(null_encoding="encode")
    texts = [unicodedata.normalize("NFC", t).strip() for t in canonical_texts(coded.dictionary)]
    return pc.list_parent_indices(lists).to_numpy(), coded.indices.to_numpy(), texts


def as_numbers(column: pa.ChunkedArray) -> pa.Array | None:
    """None if the lists hold anything else. Text may be as JSON, Python or NumPy writes lists."""
    if is_list(column.type):
        kind = column.type.value_type
        return _as_lists(column) if is_number(kind) or kind in (pa.bool_(), pa.null()) else None
    with suppress(pa.ArrowException):
        texts = pc.utf8_trim(column.cast(pa.large_string()).combine_chunks(), "[] \n")
        texts = pc.replace_substring_regex(texts, "['\"]", "")
        texts = pc.replace_substring_regex(texts, "null|None", "nan")
        texts = pc.replace_substring_regex(texts, r"np\.\w+\(([^)]*)\)", r"\1")
        pieces = pc.split_pattern_regex(pc.if_else(pc.equal(texts, ""), None, texts), r"[,\s]+")
        return pieces.cast(pa.large_list(pa.float64()))
    return None


def is_abridged(column: pa.ChunkedArray) -> bool:
    """NumPy writes a long array with "..." for its middle."""
    if is_list(column.type):
        return False
    texts = column.cast(pa.large_string())
    return bool(pc.any(pc.match_substring_regex(texts, r"^\[[^'\"]*\d\s+\.\.\.\s")).as_py())


def first_separator(column: pa.ChunkedArray) -> int:
    """Its place in `SEPARATORS`."""
    if is_list(column.type):
        return 0
    texts = column.cast(pa.large_string())
    held = (pc.any(pc.match_substring(texts, mark)).as_py() for mark in SEPARATORS)
    return next((place for place, is_held in enumerate(held) if is_held), len(SEPARATORS) - 1)


def _as_lists(column: pa.ChunkedArray) -> pa.Array:
    lists = column.combine_chunks()
    lists = lists.storage if isinstance(lists, pa.ExtensionArray) else lists
    kind = lists.type.value_type
    return lists.cast(pa.large_list(kind.value_type if pa.types.is_dictionary(kind) else kind))


def _split(column: pa.ChunkedArray, separator: str) -> pa.Array:
    coded = column.cast(pa.large_string()).combine_chunks().dictionary_encode()
    lists = [_tags_in(text.strip(), separator) for text in coded.dictionary.to_pylist()]
    return pa.array(lists, pa.large_list(pa.large_string())).take(coded.indices)


def _tags_in(text: str, separator: str) -> list[str]:
    if not (text.startswith("[") and text.endswith("]")):
        return text.split(separator)
    with suppress(ValueError, RecursionError):
        return [str(tag) for tag in json.loads(text) if tag is not None]
    # Python's lists, and NumPy's, which have no commas.
    with suppress(ValueError, SyntaxError):
        if text[1:2] in "'\"":
            return [ast.literal_eval(tag) for tag in _QUOTED.findall(text)]
    inner = text[1:-1]
    if re.fullmatch(r"[-\d\s]*", inner):
        return inner.split()
    return text.split(separator) if "]" in inner else inner.split(separator)
