"""Array types, and records of aligned columns."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial, reduce
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

T = TypeVar("T")
Key = TypeVar("Key")
Floats = NDArray[Any]
Integers = NDArray[Any]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]
#: Some rows of a partition. `slice(None)` takes them all without a copy.
Positions = Integers | slice

#: Rows expanded at a time, so that a design matrix stays in the processor's cache.
BATCH = 8192


def batches(rows: int, size: int = BATCH) -> list[slice]:
    return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0)


def distinct(keys: Hashes) -> tuple[Hashes, Integers]:
    """The distinct keys as they first appear, and each key's place among them. It does not sort."""
    # An experiment's rows often follow each other, and then only the first needs a look-up.
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
    is_in_runs = 2 * len(starts) < len(keys)
    coded = pa.array(keys[starts] if is_in_runs else keys).dictionary_encode()
    codes = coded.indices.to_numpy().astype(np.intp)
    if is_in_runs:
        codes = np.repeat(codes, np.diff(starts, append=len(keys)))
    return coded.dictionary.to_numpy(), codes


def positions_by_code(codes: Integers) -> Iterator[tuple[int, Integers]]:
    """Each code from 0 up that occurs, with its positions in order."""
    counts = np.bincount(codes + 1)
    # NumPy sorts 16-bit integers in linear time.
    order = np.argsort(codes.astype(np.int16) if len(counts) < 2**15 else codes, kind="stable")
    ends = np.cumsum(counts)
    for code in np.flatnonzero(counts[1:]).tolist():
        yield code, order[ends[code] : ends[code + 1]]


def examples_of(codes: Integers, count: int) -> Integers:
    """For each of `count` codes, all of which occur: the position of a row that has it."""
    examples = np.empty(count, np.int64)
    examples[codes] = np.arange(len(codes))
    return examples


def highest(values: Floats, count: int) -> Integers:
    """The positions of so many of the highest values, in order. Ties stay as they come."""
    some = np.arange(len(values))
    if len(values) > count:
        some = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return np.asarray(some[np.argsort(-values[some], kind="stable")[:count]])


def merge_by_key(summaries: Sequence[dict[Key, T]], merge: Callable[[list[T]], T]) -> dict[Key, T]:
    """For partitions that have a summary for each of some keys."""
    pieces: dict[Key, list[T]] = {}
    for summary in summaries:
        for key, piece in summary.items():
            pieces.setdefault(key, []).append(piece)
    return {key: merge(found) for key, found in pieces.items()}


@dataclass(frozen=True)
class Additive:
    """A summary of some rows that merges field by field.

    A field with a `merge` of its own uses that, a dictionary merges by key, and all else adds up.
    """

    @classmethod
    def merge(cls, parts: Iterable[Self]) -> Self:
        return reduce(cls.__add__, parts)

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(_added, vars(self).values(), vars(other).values()))


def _added(first: Any, second: Any) -> Any:
    if isinstance(first, dict):
        return merge_by_key([first, second], partial(reduce, _added))
    return first.merge([first, second]) if hasattr(first, "merge") else first + second


class Sized:
    """Reports its attributes' memory, which a cluster uses to place it and to spill it."""

    def __sizeof__(self) -> int:
        return _size(list(vars(self).values()))


def _size(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return int(value.nbytes) if hasattr(value, "nbytes") else sys.getsizeof(value)


@dataclass(frozen=True)
class Columns(Sized):
    """Fields that describe the same rows, and so are only ever cut or joined together.

    A field is an array with rows on its last axis, a list of arrays, an Arrow table or another such
    record. Any other value holds for all rows. The first field is a plain vector.
    """

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, which: Mask | Positions) -> Self:
        if not isinstance(which, slice) and which.dtype == bool:
            which = np.flatnonzero(which)
        return type(self)(*(take_rows(getattr(self, f.name), which) for f in fields(self)))

    def where(self, mask: Mask) -> Self:
        """Like `take`, without a copy if the mask holds every row."""
        return self if mask.all() else self.take(mask)

    def head(self, rows: int) -> Self:
        return self.take(slice(rows))

    @classmethod
    def concat(cls, pieces: Sequence[Self]) -> Self:
        if len(pieces) == 1:
            return pieces[0]
        return cls(*(_concat([getattr(piece, f.name) for piece in pieces]) for f in fields(cls)))


def take_rows(column: Any, which: Positions) -> Any:
    """These rows of any field that a `Columns` record may have."""
    if isinstance(column, np.ndarray):
        return column[..., which] if isinstance(which, slice) else column.take(which, axis=-1)
    if isinstance(column, Columns):
        return column.take(which)
    if isinstance(column, pa.Table):
        return column[which] if isinstance(which, slice) else column.take(which)
    return [take_rows(item, which) for item in column] if isinstance(column, list) else column


def _concat(columns: list[Any]) -> Any:
    if isinstance(columns[0], list):
        return [np.concatenate(items) for items in zip(*columns, strict=True)]
    if isinstance(columns[0], Columns):
        return columns[0].concat(columns)
    if isinstance(columns[0], pa.Table):
        return pa.concat_tables(columns)
    return np.concatenate(columns, axis=-1) if isinstance(columns[0], np.ndarray) else columns[0]
