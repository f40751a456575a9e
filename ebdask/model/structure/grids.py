"""Experiments of like shape as arrays with an axis for arms, experiments and metrics."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ebdask.base.arrays import Floats, Hashes, Integers, distinct, positions_by_code
from ebdask.model.hashing import combine

#: Cells of one grid, so that its temporary arrays stay in the processor's cache.
GRID_CELLS = 16_384
#: Axes up to this length are exact. Longer ones are padded by up to a fifth, to have few shapes.
EXACT_LENGTH, LENGTHS_PER_OCTAVE = 8, 4


@dataclass(frozen=True)
class Grid:
    #: By arm, experiment and metric: a row's position, or −1 for an empty cell.
    rows: Integers

    @cached_property
    def is_full(self) -> bool:
        return bool(self.rows.min() >= 0)

    def of(self, values: Floats) -> Floats:
        """The rows' values, and 0 in empty cells."""
        found = values.take(self.rows)
        return found if self.is_full else np.where(self.rows >= 0, found, values.dtype.type(0))

    def put(self, values: Floats, into: Floats) -> None:
        """Write values of this shape, on their last three axes, to their rows."""
        is_row = slice(None) if self.is_full else self.rows.ravel() >= 0
        into[..., self.rows.ravel()[is_row]] = values.reshape(*values.shape[:-3], -1)[..., is_row]


def arm_grids(contest: Integers) -> list[Grid]:
    """With one metric: each row is an arm of the contest with that number."""
    return list(_grids(contest, _ranks_within(contest), np.zeros(len(contest), np.intp)))


def metric_grids(experiment: Hashes, arm: Hashes, metric: Integers, most_arms: int) -> list[Grid]:
    """No two rows may agree in all three. Beyond `most_arms`, an experiment is dealt into parts."""
    _, code = distinct(experiment)
    arms = _slots(code, *distinct(combine([experiment, arm])))
    if len(arms) and arms.max() >= most_arms:
        parts = -(-_lengths(code, arms) // most_arms)[code]
        experiment = combine([experiment, (arms % parts).astype(np.uint64)])
        (_, code), arms = distinct(experiment), arms // parts
    metrics = metric.astype(np.intp)
    if len(metric) and metrics.max() >= EXACT_LENGTH:  # An experiment may have few of them.
        metrics = _slots(code, *distinct(combine([experiment, metric.astype(np.uint64)])))
    return list(_grids(code, arms, metrics))


def _slots(code: Integers, keys: Hashes, key: Integers) -> Integers:
    """The rank of each row's key among those of its experiment, whatever the rows' order."""
    owner, by_hash = np.empty(len(keys), np.intp), np.argsort(keys)
    owner[key] = code
    ranks = np.empty(len(keys), np.intp)
    ranks[by_hash] = _ranks_within(owner[by_hash])
    return ranks[key]


def _ranks_within(code: Integers) -> Integers:
    """For each row, how many rows before it have its code."""
    counts, ranks = np.bincount(code), np.empty(len(code), np.intp)
    # With positions in the low bits, a quick sort of values stands for a stable sort of rows.
    order = np.sort(code.astype(np.int64) << 32 | np.arange(len(code))) & (2**32 - 1)
    ranks[order] = np.arange(len(code)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


def _lengths(code: Integers, slot: Integers) -> Integers:
    lengths = np.zeros(code.max(initial=-1) + 1, np.intp)
    np.maximum.at(lengths, code, slot + 1)
    return lengths


def _padded(lengths: Integers) -> Integers:
    steps = np.ceil(np.log2(np.maximum(lengths, 1)) * LENGTHS_PER_OCTAVE) / LENGTHS_PER_OCTAVE
    return np.where(lengths <= EXACT_LENGTH, lengths, np.ceil(2**steps).astype(np.intp))


def _grids(code: Integers, arm: Integers, metric: Integers) -> Iterator[Grid]:
    arms, metrics = _padded(_lengths(code, arm)), _padded(_lengths(code, metric))
    _, shape = distinct((arms << 32 | metrics).astype(np.uint64))
    place = _ranks_within(shape)
    for _, rows in positions_by_code(shape[code]):
        first, experiments = code[rows[0]], place[code[rows]]
        cells = np.full((arms[first], experiments.max() + 1, metrics[first]), -1)
        cells[arm[rows], experiments, metric[rows]] = rows
        step = max(GRID_CELLS // (arms[first] * metrics[first]), 1)
        for start in range(0, cells.shape[1], step):
            yield Grid(np.ascontiguousarray(cells[:, start : start + step]))
