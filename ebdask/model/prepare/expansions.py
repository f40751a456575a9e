"""Tags and embeddings become plain numeric covariates: one for each tag, or each dimension."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError
from ebdask.model.prepare.lists import SEPARATORS, as_numbers, as_tags, first_separator

#: The commonest tags of a column get an indicator. Each is one more line in every fit.
MOST_TAGS = 500
#: Tags that a summary counts. One that is rarer than all these is far from the commonest.
COUNTED_TAGS = 50_000
#: Whole numbers in lists this short are codes or the ends of bands, and no embedding.
MOST_CODES = 4
#: A user's regressor sees the names, and XGBoost's takes none with the last three of these.
ESCAPES = {ord(mark): f"%{ord(mark):X}" for mark in "%[]<"}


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
