"""The first pass: count, check and sample a partition, as a mergeable summary."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, Hashes, Integers, Sized
from ebdask.base.arrow.chunk import Chunk
from ebdask.model.hashing import FoldRule, combine
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.prepare.level_text import merge_spellings, some_spellings
from ebdask.model.prepare.parsing import ParsedRows, Problem, merge_problems, parse_chunk
from ebdask.model.prepare.roles import Roles

#: A level takes about 32 bytes of a model that every worker holds.
MAX_LEVELS = 4_000_000
#: Ids compared across partitions. A larger table has this many of its ids compared, by hash.
COMPARED_IDS = 2_000_000


@dataclass(frozen=True)
class LevelCounts(Sized):
    """A column's levels in the order of their hashes, up to `MAX_LEVELS` of them."""

    hashes: Hashes
    counts: Integers

    @staticmethod
    def merge(pieces: Sequence["LevelCounts"]) -> "LevelCounts":
        hashes = np.concatenate([piece.hashes for piece in pieces])
        # A stable sort merges the already sorted runs, rather than starting over.
        order = np.argsort(hashes, kind="stable")
        hashes, counts = hashes[order], np.concatenate([piece.counts for piece in pieces])[order]
        starts = np.flatnonzero(np.append(True, hashes[1:] != hashes[:-1])[: len(hashes)])
        return LevelCounts(
            hashes[starts][:MAX_LEVELS], np.add.reduceat(counts, starts)[:MAX_LEVELS]
        )


@dataclass(frozen=True)
class Census(Sized):
    by_status: Integers
    #: Impossible values, and odd ones.
    problems: list[Problem]
    remarks: list[Problem]
    infinite_covariates: Counter[str]
    levels: list[LevelCounts]
    spellings: list[frozenset[str]]
    repeated_ids: int
    compared_ids: Hashes

    @property
    def rows(self) -> int:
        return int(self.by_status.sum())

    @property
    def usable(self) -> int:
        return self.rows - int(self.by_status[PRIOR_ONLY])

    def with_all_repeats(self, rows: int) -> "Census":
        """With repeats across partitions: exactly, if the table has up to `COMPARED_IDS` rows."""
        compared = np.count_nonzero(np.diff(np.sort(self.compared_ids)) == 0)
        repeats = self.repeated_ids + round(compared * max(rows / COMPARED_IDS, 1))
        return replace(self, repeated_ids=repeats, compared_ids=np.empty(0, np.uint64))

    @staticmethod
    def merge(parts: Sequence["Census"]) -> "Census":
        return Census(
            np.sum([census.by_status for census in parts], axis=0),
            merge_problems([problem for census in parts for problem in census.problems]),
            merge_problems([remark for census in parts for remark in census.remarks]),
            sum((census.infinite_covariates for census in parts), Counter()),
            [LevelCounts.merge(c) for c in zip(*(s.levels for s in parts), strict=True)],
            [merge_spellings(c) for c in zip(*(s.spellings for s in parts), strict=True)],
            sum(census.repeated_ids for census in parts),
            np.concatenate([census.compared_ids for census in parts]),
        )


def take_census(
    chunk: Chunk, roles: Roles, rule: FoldRule, rows: int, share: float
) -> tuple[Census, ParsedRows]:
    """The chunk's summary, and about `share` of its usable rows. `rows` is the table's length."""
    parsed, problems = parse_chunk(chunk, roles)
    spellings = [some_spellings(chunk.table[name]) for name in roles.levels]
    census = census_of(parsed, problems, spellings, roles, rows)
    repeat = census.repeated_ids > 0
    sampled, priority = sample_positions(parsed.id_key, parsed.status, rule, share, repeat)
    return census, replace(parsed.take(sampled), priority=priority)


def census_of(
    parsed: ParsedRows,
    problems: Sequence[Problem],
    spellings: list[frozenset[str]],
    roles: Roles,
    rows: int,
) -> Census:
    ids = np.sort(parsed.id_key)
    distinct = ids[np.append(True, ids[1:] != ids[:-1])[: len(ids)]]
    infinite = zip(roles.numbers, (int(np.isinf(x).sum()) for x in parsed.numbers), strict=True)
    return Census(
        np.bincount(parsed.status, minlength=3),
        [problem for problem in problems if not problem.oddity],
        [problem for problem in problems if problem.oddity],
        +Counter(dict(infinite)),
        [LevelCounts(*np.unique(hashes, return_counts=True)) for hashes in parsed.levels],
        spellings,
        len(ids) - len(distinct),
        distinct[distinct * 2.0**-64 <= COMPARED_IDS / max(rows, 1)],
    )


def sample_positions(
    id_key: Hashes, status: Integers, rule: FoldRule, share: float, ids_repeat: bool
) -> tuple[Integers, Floats]:
    """About `share` of the usable rows, and their priorities."""
    # Rows with one id take separate turns, or a sample could be all of a few ids.
    priority = rule.priority(_numbered_repeats(id_key) if ids_repeat else id_key)
    sampled = np.flatnonzero((priority < share) & (status != PRIOR_ONLY))
    return sampled, priority[sampled]


def _numbered_repeats(keys: Hashes) -> Hashes:
    order = np.argsort(keys, kind="stable")
    turn = np.empty(len(keys), np.uint64)
    turn[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return np.where(turn == 0, keys, combine([keys, turn]))
