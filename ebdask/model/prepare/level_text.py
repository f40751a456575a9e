"""A level's text: one spelling across Unicode's normal forms, and spellings that nearly agree."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Hashes, Mask, distinct, examples_of
from ebdask.base.arrow.types import is_string, text_bytes
from ebdask.model.hashing import MISSING, canonical_texts, hash_column

#: The rows of a partition that are read for spellings, and the most spellings that are kept.
SPELLING_ROWS, MOST_SPELLINGS = 50_000, 5_000
#: So many of a covariate's commonest levels have their own coefficients and effects.
NAMED_LEVELS = 60
#: Which of some texts are levels that a fit has met.
IsKnown = Callable[[list[str]], Mask]


def level_hashes(column: pa.ChunkedArray, known: Hashes | None = None) -> Hashes:
    def is_known(texts: list[str]) -> Mask:
        assert known is not None
        hashes = hash_column(pa.array(texts, pa.large_string()))
        return np.asarray(known[np.searchsorted(known, hashes) % len(known)] == hashes)

    return hash_column(respelled(column, None if known is None else is_known))


def text_hash(text: str) -> np.uint64:
    """The hash that a level with this text has."""
    return np.uint64(level_hashes(pa.chunked_array([[text]]))[0])


def level_texts(column: pa.ChunkedArray, known: Sequence[str] | None = None) -> pa.ChunkedArray:
    """For a user's regressor. The intervals of `pandas.cut` are written as pandas writes them."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_nested(getattr(kind, "storage_type", kind)):
        closed = getattr(kind, "closed", "right")
        pieces = [
            pa.array([_interval(v, closed) for v in c.dictionary.to_pylist()], pa.string()).take(
                c.indices
            )
            for c in column.chunks
        ]
        column = pa.chunked_array(pieces, pa.string())
    is_known = None if known is None else lambda texts: np.isin(texts, np.array(known, object))
    return respelled(column.cast(pa.string()), is_known)


def respelled(column: pa.ChunkedArray, is_known: IsKnown | None) -> pa.ChunkedArray:
    """In composed form (NFC), unless a fit knows the text as it is or decomposed.

    Models of format 1 hold their levels as they came.
    """
    if not _holds_text(column.type) or all(map(_is_ascii, column.chunks)):
        return column
    coded = column.cast(pa.large_string()).combine_chunks().dictionary_encode()
    given = coded.dictionary.to_pylist()
    texts = np.array([unicodedata.normalize("NFC", text) for text in given], object)
    if is_known and not (texts.tolist() == given and is_known(given).all()):
        decomposed = [unicodedata.normalize("NFD", text) for text in given]
        for spellings in (decomposed, texts.tolist(), given):
            texts = np.where(is_known(spellings), np.array(spellings, object), texts)
    return pa.chunked_array([pa.array(texts, pa.large_string()).take(coded.indices)])


def common_levels(column: pa.ChunkedArray, hashes: Hashes) -> dict[int, str]:
    """By hash, the texts of a partition's commonest levels. The whole table's are among them."""
    keys, code = distinct(hashes)
    commonest = np.argsort(-np.bincount(code), kind="stable")[: 4 * NAMED_LEVELS]
    found = column.take(examples_of(code, len(keys))[commonest])
    try:
        texts = canonical_texts(found.combine_chunks())
    except (pa.ArrowException, UnicodeError):  # Bytes that are no text.
        texts = [str(value) for value in found.to_pylist()]
    pairs = zip(keys[commonest].tolist(), texts, strict=True)
    return {key: "(missing)" if key == MISSING else text for key, text in pairs}


def some_spellings(column: pa.ChunkedArray) -> frozenset[str]:
    if not _holds_text(column.type):
        return frozenset()
    distinct = pc.unique(column[:SPELLING_ROWS].cast(pa.large_string())).drop_null()
    return frozenset(distinct[:MOST_SPELLINGS].to_pylist())


def merge_spellings(sets: Iterable[frozenset[str]]) -> frozenset[str]:
    """If there are too many, the first in case-folded order stay, which keeps twins together."""
    every = frozenset[str]().union(*sets)
    if len(every) <= MOST_SPELLINGS:
        return every
    return frozenset(sorted(every, key=lambda text: (_folded(text), text))[:MOST_SPELLINGS])


def near_twins(spellings: frozenset[str]) -> tuple[str, str] | None:
    """Two levels that differ only in letter case, spaces or the width of their letters."""
    first: dict[str, str] = {}
    for text in sorted({unicodedata.normalize("NFC", text) for text in spellings}):
        if (twin := first.setdefault(_folded(text), text)) != text:
            return twin, text
    return None


def _interval(ends: Any, closed: str) -> str:
    if not isinstance(ends, dict) or set(ends) != {"left", "right"}:
        return str(ends)
    return str(pd.Interval(ends["left"], ends["right"], closed))


def _folded(text: str) -> str:
    return "".join(unicodedata.normalize("NFKC", text).casefold().split())


def _holds_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return is_string(kind)


def _is_ascii(chunk: pa.Array) -> bool:
    texts = chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk
    return bool(text_bytes(texts)[0].max(initial=0) < 128)
