"""The hash behind folds, samples and levels. docs/hashing.md specifies it; it may never change."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats, Hashes, Integers
from ebdask.base.arrow.types import is_text, text_bytes
from ebdask.model.kernels import COMPILED_ROWS

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MISSING = np.uint64(0)
#: Tenths give both five-fold cross-validation and a held-out tenth.
INNER_PARTS = 10
_LOW_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)


@dataclass(frozen=True)
class FoldRule:
    folds: int
    seed: int

    def fold(self, keys: Hashes) -> Integers:
        return (self._seeded(keys, 0) % np.uint64(self.folds)).astype(np.int8)

    def inner_part(self, keys: Hashes) -> Integers:
        """A second split, independent of the folds, for choices inside the training folds."""
        return (self._seeded(keys, 1) % np.uint64(INNER_PARTS)).astype(np.int8)

    def priority(self, keys: Hashes) -> Any:
        """Uniform on [0, 1): samples take the rows of least priority."""
        return (self._seeded(keys, 2) >> np.uint64(11)) * 2.0**-53

    def _seeded(self, keys: Hashes, stream: int) -> Hashes:
        salt = np.array([self.seed], dtype=np.uint64)
        for _ in range(stream + 1):
            salt = mix(salt + GOLDEN)
        return mix(keys ^ salt)


def mix(values: Hashes) -> Hashes:
    """The finaliser of SplitMix64."""
    mixed = values ^ (values >> np.uint64(30))
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def scrambled(count: int) -> Floats:
    """Fixed numbers, uniform on (0, 1). A seeded generator could repeat a simulated table's own."""
    return mix(~np.arange(count, dtype=np.uint64)) * 2.0**-64


def combine(hashes: Sequence[Hashes]) -> Hashes:
    """One key from several columns' hashes; their order matters."""
    key = hashes[0]
    for following in hashes[1:]:
        key = mix(key + GOLDEN) ^ following
    return key


def hash_column(column: pa.ChunkedArray | pa.Array) -> Hashes:
    """The hash of each value's canonical text, so that 7, 7.0 and "7" are one key."""
    if isinstance(column, pa.ChunkedArray):
        return np.concatenate([np.empty(0, np.uint64), *map(hash_column, column.chunks)])
    if pa.types.is_dictionary(column.type):
        hashes = np.append(hash_column(column.dictionary), MISSING)
        return hashes[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
    if isinstance(column.type, pa.BaseExtensionType):
        return hash_column(column.storage)
    if len(column) >= COMPILED_ROWS and pa.types.is_integer(column.type) and not column.null_count:
        from ebdask.model.kernels.hashes import hash_counting_numbers

        if (numbers := column.to_numpy().astype(np.uint64)).max() < 10**16:
            return np.asarray(hash_counting_numbers(numbers))
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return _hash_bytes(column.cast(pa.large_string()))
    if is_text(column.type) or pa.types.is_null(column.type):
        return _hash_bytes(column)
    if pa.types.is_nested(column.type):  # The intervals that `pandas.cut` makes.
        return hash_column(pa.array([v and str(v) for v in column.to_pylist()], pa.string()))
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    encoded = column.dictionary_encode()
    texts = pa.array(_canonical_texts(encoded.dictionary), pa.large_string())
    return hash_column(pa.DictionaryArray.from_arrays(encoded.indices, texts))


def canonical_texts(values: pa.Array) -> list[str]:
    """The texts that are hashed. A missing value is empty."""
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_boolean(values.type) or is_text(values.type):
        values = values.cast(pa.large_string())
    texts = zip(_canonical_texts(values), values.is_null().to_pylist(), strict=True)
    return ["" if is_null else str(text or "") for text, is_null in texts]


def _canonical_texts(values: pa.Array) -> Any:
    if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
        return np.datetime_as_string(values.to_numpy(zero_copy_only=False), unit="auto")
    return [_canonical_text(value) for value in values.to_pylist()]


def _canonical_text(value: Any) -> str | None:
    if value != value:
        return None
    if isinstance(value, float | Decimal):
        is_whole = abs(value) != float("inf") and value == int(value)
        return str(int(value)) if is_whole else repr(float(value))
    return str(value)


def _hash_bytes(array: pa.Array) -> Hashes:
    if len(array) == 0:
        return np.empty(0, np.uint64)
    content, offsets = text_bytes(array)
    data = np.concatenate([content, np.zeros(8, np.uint8)])
    # A word starts at every byte, so that one gather reads eight bytes of every string.
    words = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    if len(array) >= COMPILED_ROWS:
        from ebdask.model.kernels.hashes import hash_texts

        hashes = hash_texts(words, offsets)
    else:
        hashes = _hash_words(words, offsets)
    if array.null_count:
        hashes[pc.is_null(array).to_numpy(zero_copy_only=False)] = MISSING
    return np.asarray(hashes)


def _hash_words(words: Hashes, offsets: Integers) -> Hashes:
    position, left = offsets[:-1], np.diff(offsets)
    hashes = mix(left.astype(np.uint64) + GOLDEN)
    active: Any = slice(None)
    while len(left):
        if left.min() <= 0:
            unfinished = np.flatnonzero(left > 0)
            active = unfinished if isinstance(active, slice) else active[unfinished]
            position, left = position[unfinished], left[unfinished]
        hashes[active] = mix(hashes[active] ^ (words[position] & _LOW_BYTES[np.minimum(left, 8)]))
        position, left = position + 8, left - 8
    return hashes
