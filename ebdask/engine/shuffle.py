"""Move pieces between partitions, and bring the rows of one key together and back."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, count
from operator import getitem
from typing import Any, TypeVar

import numpy as np

from ebdask.base.arrays import Columns, Hashes, Integers, Mask, distinct, positions_by_code
from ebdask.engine.partitions import Partitions, task

T = TypeVar("T")
Record = TypeVar("Record", bound=Columns)
#: A piece, after the partitions that it goes to and comes from.
Parcel = tuple[int, int, Any]
#: Partitions that trade pieces in one stage, and so are in memory together.
MOST_BRANCHES = 24
#: A row takes about as much memory as so many keys, so keys need fewer partitions.
KEYS_PER_ROW = 6
STAYS = -1


def shuffle(parts: Partitions[dict[int, T]], outputs: int) -> Partitions[dict[int, T]]:
    """Each input holds pieces by their output. Each output holds them by their input, in order.

    This is Dask's task shuffle, for any pieces rather than rows of frames: each stage settles one
    digit of the destination. Stages are kept, so memory does not grow with the partitions.
    """
    engine, size = parts.engine, max(len(parts), outputs)
    stages = next(n for n in count(1) if MOST_BRANCHES**n >= size)
    base = next(n for n in count(1) if n**stages >= size)
    nodes = dict(enumerate(parts.map_with(_addressed, range(len(parts))).tasks))
    for place in (base**stage for stage in range(stages)):
        inbound: dict[int, list[Any]] = {}
        for index, node in nodes.items():
            by_digit = task(_by_digit, node, place, base)
            for digit in range(base):
                target = index + (digit - index // place % base) * place
                if target % (place * base) < outputs:
                    inbound.setdefault(target, []).append(task(getitem, by_digit, digit))
        joined = [task(_joined, *pieces) for pieces in inbound.values()]
        nodes = dict(zip(inbound, engine.keep(joined), strict=True))
    return Partitions[Any](engine, [nodes[index] for index in range(outputs)]).map(_by_sender)


def by_bucket(keys: Hashes, buckets: int) -> Iterator[tuple[int, Integers]]:
    """Each of so many outputs that gets any of these keys, with their positions."""
    return positions_by_code(_bucket(keys, buckets))


@dataclass(frozen=True)
class Gathering:
    """Where rows must go to join the others of their key. Keys within one partition stay there."""

    #: Each row's partition, or `STAYS`. None if every row stays.
    destinations: Partitions[Integers] | None
    #: Rows go to so many of the first partitions: as many as they would fill.
    hosts: int = 0

    @staticmethod
    def by(keys: Partitions[Hashes]) -> "Gathering":
        """Only each partition's distinct keys travel, to find those that several hold."""
        size, buckets = len(keys), -(-len(keys) // KEYS_PER_ROW)
        if size == 1:
            return Gathering(None)
        found = shuffle(keys.map(_keys_by_bucket, buckets), buckets).map(_split_keys)
        marked = keys.map_with(_marked, shuffle(found, size).tasks).keep()
        moving, rows = np.sum(marked.map(_count_marked).collect(), axis=0).tolist()
        if moving == 0:
            return Gathering(None)
        hosts = -(-size * moving // rows)
        return Gathering(marked.map(_destinations, hosts).keep(), hosts)

    def gather(self, parts: Partitions[Record]) -> "Gathered":
        if self.destinations is None:
            return Gathered(parts, None, None)
        routes = self.destinations.tasks
        arrivals = shuffle(parts.map_with(_leaving, routes), self.hosts)
        each = [*arrivals.tasks, *[{}] * (len(parts) - self.hosts)]
        joined = parts.map_with(_staying, routes).map_with(_with_arrivals, each)
        return Gathered(joined, self.destinations, arrivals.map(_sizes).keep())


@dataclass(frozen=True)
class Gathered:
    #: Each key's rows are in one of these: first those that stayed, and then those that came.
    parts: Partitions[Any]
    destinations: Partitions[Integers] | None
    #: For each host, the rows that came from each partition.
    arrivals: Partitions[Counter[int]] | None

    def returned(self, results: Partitions[Record]) -> Partitions[Record]:
        """Results for the gathered rows, kept, and in the rows' first partitions and order."""
        results = results.keep()
        if self.destinations is None or self.arrivals is None:
            return results
        of_hosts = results.at(range(len(self.arrivals)))
        back = shuffle(of_hosts.map_with(_of_arrivals, self.arrivals.tasks), len(results))
        each = zip(results.tasks, back.tasks, self.destinations.tasks, strict=True)
        return Partitions[Record](
            results.engine, [task(_in_first_order, *own) for own in each]
        ).keep()


def _addressed(pieces: dict[int, Any], sender: int) -> list[Parcel]:
    return [(to, sender, piece) for to, piece in pieces.items()]


def _by_digit(parcels: list[Parcel], place: int, base: int) -> list[list[Parcel]]:
    return [[p for p in parcels if p[0] // place % base == digit] for digit in range(base)]


def _joined(*parcels: list[Parcel]) -> list[Parcel]:
    return list(chain(*parcels))


def _by_sender(parcels: list[Parcel]) -> dict[int, Any]:
    return {sender: piece for _, sender, piece in sorted(parcels, key=lambda parcel: parcel[1])}


def _bucket(keys: Hashes, size: int) -> Integers:
    # The high bits, since a key's low bits may also give its fold.
    return ((keys >> np.uint64(32)) % np.uint64(size)).astype(np.int32)


def _keys_by_bucket(keys: Hashes, size: int) -> dict[int, Hashes]:
    keys, _ = distinct(keys)
    return {bucket: keys[rows] for bucket, rows in by_bucket(keys, size)}


def _split_keys(by_sender: dict[int, Hashes]) -> dict[int, Hashes]:
    """For each sender, those of its keys that another has too."""
    _, codes = distinct(np.concatenate([np.empty(0, np.uint64), *by_sender.values()]))
    ends = np.cumsum([len(keys) for keys in by_sender.values()], dtype=int)
    masks = np.split(np.bincount(codes)[codes] > 1, ends)
    return {s: keys[m] for (s, keys), m in zip(by_sender.items(), masks, strict=False) if m.any()}


def _marked(keys: Hashes, split: dict[int, Hashes]) -> tuple[Mask, Hashes]:
    """Which rows must move, and their keys."""
    own, codes = distinct(keys)
    is_split = np.isin(own, np.concatenate([own[:0], *split.values()]), assume_unique=True)[codes]
    return is_split, keys[is_split]


def _count_marked(marked: tuple[Mask, Hashes]) -> tuple[int, int]:
    return len(marked[1]), len(marked[0])


def _destinations(marked: tuple[Mask, Hashes], hosts: int) -> Integers:
    destinations = np.full(len(marked[0]), STAYS, np.int32)
    destinations[marked[0]] = _bucket(marked[1], hosts)
    return destinations


def _leaving(rows: Record, destinations: Integers) -> dict[int, Record]:
    return {to: rows.take(some) for to, some in positions_by_code(destinations)}


def _staying(rows: Record, destinations: Integers) -> Record:
    return rows.where(destinations == STAYS)


def _with_arrivals(staying: Record, arrivals: dict[int, Record]) -> Record:
    return type(staying).concat([staying, *arrivals.values()])


def _sizes(arrivals: dict[int, Columns]) -> Counter[int]:
    return Counter({sender: len(rows) for sender, rows in arrivals.items()})


def _of_arrivals(results: Record, sizes: Counter[int]) -> dict[int, Record]:
    ends = len(results) - sizes.total() + np.cumsum(list(sizes.values()), dtype=int)
    pairs = zip(sizes.items(), ends, strict=True)
    return {sender: results.take(slice(end - size, end)) for (sender, size), end in pairs}


def _in_first_order(results: Record, back: dict[int, Record], destinations: Integers) -> Record:
    """The rows that stayed and those that came back are in the order of their destinations."""
    joined = _with_arrivals(results.head(int(np.sum(destinations == STAYS))), back)
    places = np.empty(len(joined), np.int64)
    places[np.argsort(destinations, kind="stable")] = np.arange(len(joined))
    return joined.take(places)
