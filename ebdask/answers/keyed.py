"""Rows with one key, across partitions: their sums, the best of them, and pairs of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import (
    Columns,
    Floats,
    Hashes,
    Integers,
    Mask,
    distinct,
    examples_of,
    positions_by_code,
)
from ebdask.engine.partitions import Partitions
from ebdask.engine.shuffle import by_bucket, shuffle
from ebdask.model.hashing import combine, mix
from ebdask.model.prepare.encoder import positions_in

T = TypeVar("T")


@dataclass(frozen=True)
class KeyedSums(Columns):
    keys: Hashes
    #: One row of the array for each quantity.
    sums: Floats
    #: Columns that are the same for all rows with one key.
    labels: pa.Table | None = None

    @staticmethod
    def of(keys: Hashes, values: Sequence[Floats], labels: pa.Table | None = None) -> "KeyedSums":
        return KeyedSums.coded(*distinct(keys), values, labels)

    @staticmethod
    def coded(
        keys: Hashes, code: Integers, values: Sequence[Floats], labels: pa.Table | None = None
    ) -> "KeyedSums":
        """From distinct keys, and each row's place among them."""
        if len(keys) == 1:
            sums = np.array([[np.sum(each, dtype=np.float64)] for each in values])
        else:
            sums = np.array([np.bincount(code, each, len(keys)) for each in values], np.float64)
        if labels is not None:
            labels = labels.take(examples_of(code, len(keys)))
        return KeyedSums(keys, sums, labels)

    @staticmethod
    def merge(parts: Sequence["KeyedSums"]) -> "KeyedSums":
        joined = KeyedSums.concat(parts)
        return KeyedSums.of(joined.keys, list(joined.sums), joined.labels)

    def at(self, keys: Hashes) -> Floats:
        """The sums for these keys, which are 0 for one that did not occur."""
        return np.pad(self.sums, [(0, 0), (0, 1)])[:, positions_in(self.keys, keys)]


def cluster_sums(cluster: Hashes, group: Hashes, values: Sequence[Floats]) -> KeyedSums:
    """One partition's share of `cross_products`."""
    with_squares = [*values, *(each**2 for each in values)]
    return KeyedSums.of(combine([mix(cluster), group]), with_squares, pa.table({"group": group}))


def whole_clusters(parts: Partitions[KeyedSums]) -> Partitions[KeyedSums]:
    """Each key's sums over all partitions, in one of them."""
    if len(parts) == 1:
        return parts
    no_keys = parts.at([0]).map(KeyedSums.head, 0).keep().tasks[0]
    return shuffle(parts.map(_by_bucket, len(parts)), len(parts)).map(_merged_pieces, no_keys)


def cross_products(parts: Partitions[KeyedSums]) -> Partitions[KeyedSums]:
    """By group, for each quantity x: Σ xᵢ·xⱼ over the pairs i ≠ j that are in one cluster."""
    return whole_clusters(parts).map(_cross_products).merged(KeyedSums.merge)


def _by_bucket(sums: KeyedSums, buckets: int) -> dict[int, KeyedSums]:
    return {to: sums.take(rows) for to, rows in by_bucket(sums.keys, buckets)}


def _merged_pieces(pieces: dict[int, KeyedSums], no_keys: KeyedSums) -> KeyedSums:
    return KeyedSums.merge(list(pieces.values()) or [no_keys])


def _cross_products(clusters: KeyedSums) -> KeyedSums:
    assert clusters.labels is not None
    sums, squares = np.split(clusters.sums, 2)
    return KeyedSums.of(clusters.labels["group"].to_numpy(), list(sums**2 - squares))


@dataclass(frozen=True)
class Rivals(Columns):
    """Rows that compete within their groups."""

    group: Hashes
    score: Floats
    #: Breaks ties, so that the rows' order does not.
    id: Hashes
    is_best: Mask | None = None

    def marked(self) -> "Rivals":
        """For whole groups."""
        keys, code = distinct(self.group)
        return replace(self, is_best=is_first(code, len(keys), self.score, self.id))


def is_first(code: Integers, groups: int, *scores: Floats) -> Mask:
    """The one row of each code that is highest in the first score, or else in the next."""
    left = np.arange(len(code))
    for score in (*scores, -left):
        if len(left) > groups:
            highest = np.full(groups, score.min())
            np.maximum.at(highest, code[left], score[left])
            left = left[score[left] == highest[code[left]]]
    return np.bincount(left, minlength=len(code)) > 0


@dataclass(frozen=True)
class KeyedRows(Columns):
    #: A hash of the id and the metric.
    keys: Hashes
    #: Rows with one key must have the same. −1 leaves a row out.
    bucket: Integers
    metric: Integers


Keyed = TypeVar("Keyed", bound=KeyedRows)


def matched(
    first: Partitions[Keyed],
    second: Partitions[Any],
    buckets: int,
    summarise: Callable[..., T],
    *arguments: Any,
) -> Partitions[T | None]:
    """`summarise(first's rows, second's rows)` in each bucket, for the keys that each has once."""
    firsts, seconds = (shuffle(side.map(_in_buckets), buckets) for side in (first, second))
    return firsts.map_with(_pairs, seconds.tasks, summarise, *arguments)


def _in_buckets(rows: Keyed) -> dict[int, Keyed]:
    return {to: rows.take(some) for to, some in positions_by_code(rows.bucket)}


def _pairs(
    first: dict[int, Keyed],
    second: dict[int, KeyedRows],
    summarise: Callable[..., T],
    *arguments: Any,
) -> T | None:
    if not first or not second:
        return None
    left, right = (
        type(pieces[0]).concat(pieces) for pieces in (list(first.values()), list(second.values()))
    )
    if np.array_equal(left.keys, right.keys) and np.diff(np.sort(left.keys)).all():
        return summarise(left, right, *arguments)  # The usual case, and many times quicker.
    keys, code = distinct(np.concatenate([left.keys, right.keys]))
    is_pair, places = np.ones(len(keys), bool), np.zeros((2, len(keys)), np.int64)
    for place, own in zip(places, np.split(code, [len(left)]), strict=True):
        is_pair &= np.bincount(own, minlength=len(keys)) == 1
        place[own] = np.arange(len(own))
    return summarise(left.take(places[0, is_pair]), right.take(places[1, is_pair]), *arguments)
