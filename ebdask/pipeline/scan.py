"""The first pass: check and count every row, compare arms with controls, and draw a sample."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Hashes, merge_by_key
from ebdask.base.arrow.chunk import Chunk
from ebdask.engine.partitions import Partitions, unzip
from ebdask.engine.shuffle import Gathering
from ebdask.io.read.source import Source
from ebdask.model.arms.lifts import lifts_of
from ebdask.model.hashing import FoldRule, combine
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.prepare.census import Census, take_census
from ebdask.model.prepare.chunks import ParsedChunk, parse_chunk, refuse_many_metrics
from ebdask.model.prepare.level_text import common_levels, merge_spellings, some_spellings
from ebdask.model.prepare.parsing import ParsedRows, Problem
from ebdask.model.prepare.roles import Roles
from ebdask.model.prepare.totals import Totals, find_totals
from ebdask.model.structure.protocol import Blocks, by_experiment


class Counts(NamedTuple):
    """The fields of `ScannedTable` that are merged over partitions."""

    censuses: dict[str, Census]
    spellings: list[frozenset[str]]
    level_names: dict[int, str]
    totals: Totals


class Draw(NamedTuple):
    """A training sample: this share of each named metric's usable rows, picked by this rule."""

    rule: FoldRule
    shares: Mapping[str, float]


NO_DRAW = Draw(FoldRule(1, 0), {})


@dataclass(frozen=True)
class ScannedTable:
    source: Source
    roles: Roles
    #: A plain table streams, so each use reads it again. One with arms or metrics is kept.
    chunks: Partitions[ParsedChunk]
    #: By metric, in the order of their names.
    censuses: dict[str, Census]
    spellings: list[frozenset[str]]
    level_names: dict[int, str]
    totals: Totals
    #: Where rows must go to join their blocks, for the kinds of block that the scan has needed.
    gatherings: dict[Blocks, Gathering]

    @property
    def problems(self) -> list[Problem]:
        return [problem for census in self.censuses.values() for problem in census.problems]


def scan(
    source: Source, roles: Roles, known_levels: Mapping[str, Hashes], draw: Draw = NO_DRAW
) -> tuple[ScannedTable, Partitions[dict[str, ParsedRows]]]:
    """The table, and by metric the rows that were drawn from each partition."""
    chunks = source.chunks.map(_parse, roles, known_levels)
    gatherings: dict[Blocks, Gathering] = {}
    if roles.experiments:
        chunks = chunks.keep()
    if roles.has_arms:
        chunks, gatherings[by_experiment] = with_lifts(chunks, roles)
    counts, drawn = unzip(chunks.map(_count_and_draw, roles, source.rows, draw).keep())
    [found] = counts.merged(_merge).map(_finished, source.rows).collect()
    refuse_many_metrics(len(found.censuses), roles.metric)
    if not roles.experiments:  # Later passes read the rows again, and need not look for totals.
        chunks = source.chunks.map(parse_chunk, roles, known_levels)
    return ScannedTable(source, roles, chunks, *found, gatherings), drawn


def with_lifts(
    chunks: Partitions[ParsedChunk], roles: Roles
) -> tuple[Partitions[ParsedChunk], Gathering]:
    """Each arm compared with its control, wherever that lies. The chunks should be kept."""
    gathering = Gathering.by(chunks.map(by_experiment))
    arms = gathering.gather(chunks.map(ParsedChunk.arms))
    lifts = arms.returned(arms.parts.map(lifts_of, *roles.lift_rules))
    return chunks.map_with(ParsedChunk.with_lifts, lifts.tasks), gathering


def with_repeated_ids(censuses: Mapping[str, Census]) -> frozenset[str]:
    return frozenset(name for name, census in censuses.items() if census.repeated_ids)


def draw_rows(chunk: ParsedChunk, draw: Draw, repeating: Collection[str]) -> dict[str, ParsedRows]:
    """`repeating` names the metrics in which some rows share an id."""
    rows, drawn = chunk.rows, {}
    for name, positions, _ in chunk.by_metric() if draw.shares else ():
        if name in draw.shares:
            priority = _priorities(rows.id_key[positions], draw.rule, name in repeating)
            is_drawn = (priority < draw.shares[name]) & (rows.status[positions] != PRIOR_ONLY)
            sampled = rows.take(np.arange(len(rows))[positions][is_drawn])
            drawn[name] = replace(sampled, priority=priority[is_drawn])
    return drawn


def _parse(chunk: Chunk, roles: Roles, known_levels: Mapping[str, Hashes]) -> ParsedChunk:
    parsed = parse_chunk(chunk, roles, known_levels)
    names: dict[int, str] = {}
    for name, hashes in zip(() if known_levels else roles.levels, parsed.rows.levels, strict=False):
        names |= common_levels(chunk.table[name], hashes)
    spellings = [] if known_levels else [some_spellings(chunk.table[n]) for n in roles.levels]
    totals = find_totals(chunk.table, parsed.rows, roles)
    return replace(parsed, totals=totals, spellings=spellings, level_names=names)


def _priorities(ids: Hashes, rule: FoldRule, has_repeats: bool) -> Floats:
    """Rows with one id get different priorities, or a sample could be all of a few ids."""
    if not has_repeats:
        return np.asarray(rule.priority(ids))
    order, repeat = np.argsort(ids, kind="stable"), np.empty(len(ids), np.uint64)
    repeat[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
    return np.asarray(rule.priority(np.where(repeat == 0, ids, combine([ids, repeat]))))


def _count_and_draw(
    chunk: ParsedChunk, roles: Roles, table_rows: int, draw: Draw
) -> tuple[Counts, dict[str, ParsedRows]]:
    censuses = take_census(chunk, roles, table_rows)
    assert chunk.totals is not None
    counts = Counts(censuses, chunk.spellings, chunk.level_names, chunk.totals)
    return counts, draw_rows(chunk, draw, with_repeated_ids(censuses))


def _merge(parts: list[Counts]) -> Counts:
    censuses, spellings, level_names, totals = zip(*parts, strict=True)
    return Counts(
        merge_by_key(censuses, Census.merge),
        list(map(merge_spellings, zip(*spellings, strict=True))),
        {key: text for names in level_names for key, text in names.items()},
        Totals.merge(totals),
    )


def _finished(counts: Counts, table_rows: int) -> Counts:
    censuses = sorted(counts.censuses.items())
    return counts._replace(censuses={n: own.with_all_repeats(table_rows) for n, own in censuses})
