"""Tags and embeddings become plain numeric covariates: one for each tag, or each dimension."""

import ast
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.types import is_number_type
from ebdask.base.errors import InputError
from ebdask.model.hashing import canonical_texts

#: The commonest tags of a column get an indicator. Each is one more line in every fit.
MOST_TAGS = 500
#: Tags that a summary counts. One that is rarer than all these is far from the commonest.
COUNTED_TAGS = 50_000
#: Whole numbers in lists this short are codes or the ends of bands, and no embedding.
MOST_CODES = 4
#: A user's regressor sees the names, and XGBoost's takes none with the last three of these.
ESCAPES = {ord(mark): f"%{ord(mark):X}" for mark in "%[]<"}
#: The first of these that a column holds separates its tags, so that tags may hold the later ones.
SEPARATORS = "|;,"
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


@dataclass(frozen=True)
class Expansion:
    column: str
    #: The covariates that stand for it.
    names: tuple[str, ...] = ()
    #: The tag behind each name, and the mark between tags in text. An embedding has neither.
    tags: tuple[str, ...] = ()
    separator: str | None = None

    @staticmethod
    def of_tags(column: str, counts: Counter[str], separator: str) -> "Expansion":
        """A tag on one row teaches no other row anything."""
        ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:MOST_TAGS]
        tags = tuple(sorted(tag for tag, count in ranked if count > 1))
        return Expansion(
            column, tuple(f"{column}={tag.translate(ESCAPES)}" for tag in tags), tags, separator
        )

    @staticmethod
    def of_embedding(column: str, length: int) -> "Expansion":
        return Expansion(column, tuple(f"{column}:{place}" for place in range(length)))

    def values(self, column: pa.ChunkedArray) -> Floats:
        """One row for each name. An absent list has no tags, or else missing numbers."""
        if self.separator is None:
            return self._dimensions(column)
        rows, codes, texts = as_tags(column, self.separator)
        known = {tag: place for place, tag in enumerate(self.tags)}
        places = np.array([known.get(text, -1) for text in texts], np.intp)[codes]
        indicators = np.zeros((len(self.tags), len(column)), np.float32)
        indicators[places[places >= 0], rows[places >= 0]] = 1
        return indicators

    def _dimensions(self, column: pa.ChunkedArray) -> Floats:
        lists, width = as_numbers(column), len(self.names)
        lengths = None if lists is None else pc.list_value_length(lists).fill_null(0).to_numpy()
        if lengths is None or not np.isin(lengths, (0, width)).all():
            raise InputError(
                f"Column {self.column!r} must hold lists of {width} numbers, as in the fit."
            )
        flat = pc.list_flatten(lists)
        flat = flat if pa.types.is_float32(flat.type) else flat.cast(pa.float64(), safe=False)
        numbers = flat.to_numpy(zero_copy_only=False)
        values = np.full((width, len(column)), np.nan, numbers.dtype)
        values[:, lengths > 0] = numbers.reshape(-1, width).T
        return values


@dataclass(frozen=True)
class ListSurvey:
    """What a column's lists are like."""

    #: The lengths that occur, other than 0; None unless all values are numbers.
    lengths: frozenset[int] | None
    has_fractions: bool
    separator: str

    @staticmethod
    def of(column: pa.ChunkedArray) -> "ListSurvey":
        separator, lists = SEPARATORS[first_separator(column)], as_numbers(column)
        if lists is None:
            return ListSurvey(None, False, separator)
        lengths = frozenset(pc.unique(pc.list_value_length(lists)).to_pylist()) - {0, None}
        values = pc.list_flatten(lists)[:10_000].cast(pa.float64(), safe=False)
        return ListSurvey(
            lengths, bool(pc.any(pc.greater(values, pc.floor(values))).as_py()), separator
        )

    @staticmethod
    def merge(parts: Sequence["ListSurvey"]) -> "ListSurvey":
        lengths = [part.lengths for part in parts if part.lengths is not None]
        return ListSurvey(
            frozenset[int]().union(*lengths) if len(lengths) == len(parts) else None,
            any(part.has_fractions for part in parts),
            min((part.separator for part in parts), key=SEPARATORS.index),
        )

    def embedding_length(self, column: str) -> int | None:
        """None for tags. Whole numbers are tags if their lists are short, or differ in length."""
        if self.lengths and len(self.lengths) > 1 and self.has_fractions:
            raise InputError(
                f"Column {column!r} holds lists of {min(self.lengths)} to {max(self.lengths)} "
                "numbers. An embedding needs one length. If they are labels, name it in 'tags'."
            )
        if not self.lengths or len(self.lengths) > 1:
            return None
        [length] = self.lengths
        return length if self.has_fractions or length > MOST_CODES else None


def count_tags(column: pa.ChunkedArray, separator: str) -> Counter[str]:
    _, codes, texts = as_tags(column, separator)
    counts = Counter[str]()
    for text, count in zip(texts, np.bincount(codes).tolist(), strict=False):
        counts[text] += count
    del counts[""]
    return counts


def merge_counts(parts: Sequence[Counter[str]]) -> Counter[str]:
    return Counter(dict(sum(parts, Counter[str]()).most_common(COUNTED_TAGS)))


def expand(chunk: Chunk, expansions: Sequence[Expansion]) -> Chunk:
    columns = dict(zip(chunk.table.column_names, chunk.table.columns, strict=True))
    for expansion in expansions:
        columns.update(
            zip(expansion.names, expansion.values(columns[expansion.column]), strict=True)
        )
    return replace(chunk, table=pa.table(columns))


def expanded_schema(schema: pa.Schema, expansions: Sequence[Expansion]) -> pa.Schema:
    return expand(Chunk(schema.empty_table(), 0), expansions).table.schema if expansions else schema


def is_list(kind: pa.DataType) -> bool:
    """Whether it is a list of plain values."""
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
        return (
            _as_lists(column) if is_number_type(kind) or kind in (pa.bool_(), pa.null()) else None
        )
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
    """The place in `SEPARATORS` of the first one that the column holds."""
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
