"""Array types, records of aligned columns, and the marker for what a saved model may hold."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[Any]
Integers = NDArray[Any]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]

Class = TypeVar("Class", bound=type)
STORED_CLASSES: dict[str, type] = {}


def stored(cls: Class) -> Class:
    """Let a dataclass be saved in a model. Its name and fields become part of the format."""
    STORED_CLASSES[cls.__name__] = cls
    return cls


class Sized:
    """Reports the memory that its attributes hold. By that, a cluster places and spills it."""

    def __sizeof__(self) -> int:
        return _size(list(vars(self).values()))


def _size(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return int(value.nbytes) if hasattr(value, "nbytes") else sys.getsizeof(value)


@dataclass(frozen=True)
class Columns(Sized):
    """Fields that describe the same rows, and so are only ever cut or joined together.

    A field is an array with rows on its last axis, a list of arrays, an Arrow table, or None.
    The first field is a plain vector.
    """

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, which: Mask | Integers | slice) -> Self:
        if not isinstance(which, slice) and which.dtype == bool:
            which = np.flatnonzero(which)
        return type(self)(*(_take(getattr(self, f.name), which) for f in fields(self)))

    def head(self, rows: int) -> Self:
        return self.take(slice(rows))

    @classmethod
    def concat(cls, pieces: Sequence[Self]) -> Self:
        if len(pieces) == 1:
            return pieces[0]
        return cls(*(_concat([getattr(piece, f.name) for piece in pieces]) for f in fields(cls)))


def _take(column: Any, which: Integers | slice) -> Any:
    if column is None:
        return None
    if isinstance(column, list):
        return [_take(item, which) for item in column]
    if isinstance(which, slice):
        return column[which] if isinstance(column, pa.Table) else column[..., which]
    return column.take(which) if isinstance(column, pa.Table) else column.take(which, axis=-1)


def _concat(columns: list[Any]) -> Any:
    if columns[0] is None:
        return None
    if isinstance(columns[0], list):
        return [np.concatenate(items) for items in zip(*columns, strict=True)]
    if isinstance(columns[0], pa.Table):
        return pa.concat_tables(columns)
    return np.concatenate(columns, axis=-1)
