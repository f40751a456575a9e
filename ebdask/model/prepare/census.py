"""What the first pass counts of each metric's rows, as a mergeable summary."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Hashes, Integers, Sized, merge_by_key, positions_by_code
from ebdask.model.arms.allocation import count_splits
from ebdask.model.arms.controls import FLAWS, WITHOUT_LIFT
from ebdask.model.noise.protocol import PRIOR_ONLY, STATUSES
from ebdask.model.prepare.chunks import ParsedChunk
from ebdask.model.prepare.parsing import Problem, merge_problems
from ebdask.model.prepare.roles import Roles
from ebdask.model.rows import DesignEffect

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


class Flawed(NamedTuple):
    """The arms whose controls have one flaw."""

    arms: int
    #: The id of one of them.
    first: str

    @staticmethod
    def merge(parts: Sequence["Flawed"]) -> "Flawed":
        return Flawed(sum(part.arms for part in parts), parts[0].first)


@dataclass(frozen=True)
class Census(Sized):
    """Counts of one metric's rows. Controls are counted in `controls` and nowhere else."""

    by_status: Integers
    controls: int
    #: Impossible values, and odd ones that have a defined reading.
    problems: list[Problem]
    remarks: list[Problem]
    flaws: dict[str, Flawed]
    #: Arms by the split of their size and their control's: see `count_splits`. Else a lone 0.
    splits: Integers
    #: The sums over usable rows of the two factors in `DesignEffect`.
    design_effects: Floats
    infinite_covariates: Counter[str]
    levels: list[LevelCounts]
    repeated_ids: int
    compared_ids: Hashes

    @property
    def rows(self) -> int:
        return int(self.by_status.sum())

    @property
    def usable(self) -> int:
        return self.rows - int(self.by_status[PRIOR_ONLY])

    @property
    def without_control(self) -> int:
        """Arms that have data, but no lift."""
        flaws = self.flaws.items()
        return sum(found.arms for flaw, found in flaws if FLAWS.index(flaw) in WITHOUT_LIFT)

    @property
    def design_effect(self) -> DesignEffect:
        return DesignEffect(*(self.design_effects / max(self.usable, 1)).clip(1).tolist())

    def with_all_repeats(self, rows: int) -> "Census":
        """With repeats across partitions: exactly, if the table has up to `COMPARED_IDS` rows."""
        compared = np.count_nonzero(np.diff(np.sort(self.compared_ids)) == 0)
        repeats = self.repeated_ids + round(compared * max(rows / COMPARED_IDS, 1))
        return replace(self, repeated_ids=repeats, compared_ids=np.empty(0, np.uint64))

    @staticmethod
    def merge(parts: Sequence["Census"]) -> "Census":
        return Census(
            np.sum([census.by_status for census in parts], axis=0),
            sum(census.controls for census in parts),
            merge_problems([problem for census in parts for problem in census.problems]),
            merge_problems([remark for census in parts for remark in census.remarks]),
            merge_by_key([census.flaws for census in parts], Flawed.merge),
            sum((census.splits for census in parts), np.zeros(1, np.int64)),
            np.sum([census.design_effects for census in parts], axis=0),
            sum((census.infinite_covariates for census in parts), Counter()),
            [LevelCounts.merge(c) for c in zip(*(s.levels for s in parts), strict=True)],
            sum(census.repeated_ids for census in parts),
            np.concatenate([census.compared_ids for census in parts]),
        )


def take_census(parsed: ParsedChunk, roles: Roles, table_rows: int) -> dict[str, Census]:
    """By metric."""
    rows, problems, censuses = parsed.rows, dict[str, list[Problem]](), {}
    for problem in parsed.problems:
        problems.setdefault(parsed.metric_names[problem.metric], []).append(problem)
    masks = zip(roles.numbers, map(np.isinf, rows.numbers), strict=True)
    infinite = {name: mask for name, mask in masks if mask.any()}
    for name, positions, controls in parsed.by_metric():
        status, ids = rows.status[positions], np.sort(rows.id_key[positions])
        distinct = ids[np.append(True, ids[1:] != ids[:-1])[: len(ids)]]
        flaws, effects = {}, np.full(2, float(np.count_nonzero(status != PRIOR_ONLY)))
        splits = np.zeros(1, np.int64)
        if parsed.lifts is not None:
            arms = np.arange(len(rows))[positions]
            flaws = dict(_flaws(parsed.lifts.flaw[arms], arms, parsed, roles))
            usable = parsed.lifts.design_effects.take(arms[status != PRIOR_ONLY], axis=1)
            effects = usable.sum(axis=1, dtype=np.float64)
            if parsed.lifts.split is not None:
                splits = count_splits(parsed.lifts.split[arms])
        censuses[name] = Census(
            np.bincount(status, minlength=3),
            len(controls),
            [problem for problem in problems.get(name, []) if not problem.oddity],
            [problem for problem in problems.get(name, []) if problem.oddity],
            flaws,
            splits,
            effects,
            +Counter({column: int(mask[positions].sum()) for column, mask in infinite.items()}),
            [LevelCounts(*np.unique(h[positions], return_counts=True)) for h in rows.levels],
            len(ids) - len(distinct),
            distinct[distinct * 2.0**-64 <= COMPARED_IDS / max(table_rows, 1)],
        )
    return censuses


def _flaws(
    flaw: Integers, positions: Integers, parsed: ParsedChunk, roles: Roles
) -> Iterator[tuple[str, Flawed]]:
    for code, some in positions_by_code(flaw - 1):
        [row] = parsed.carried.select(roles.id or [0]).slice(positions[some[0]], 1).to_pylist()
        first = ", ".join(f"{name} {value!s:.60}" for name, value in row.items())
        yield FLAWS[code + 1], Flawed(len(some), first)


def rows_by_status(by_status: list[int], controls: int, roles: Roles) -> dict[str, int]:
    """The counts under their statuses' names. Only a table with arms lists its controls."""
    return dict(zip(STATUSES, by_status + [controls] * roles.has_arms, strict=False))
