"""Read a table with arms or metrics, once: check its rows, take lifts, and count each metric."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, Hashes, Integers, Sized, distinct, positions_by_code
from ebdask.checks.warnings.arms_and_metrics import Flawed
from ebdask.engine.partitions import Partitions, merge_by_key
from ebdask.engine.shuffle import Gathering
from ebdask.io.read.source import Source
from ebdask.model.arms.controls import FLAWS, WITHOUT_LIFT, Arms
from ebdask.model.arms.lifts import Lifts, lifts_of
from ebdask.model.noise.protocol import CONTROL, PRIOR_ONLY, Estimates
from ebdask.model.prepare.census import Census, census_of
from ebdask.model.prepare.chunks import ExperimentChunk, parse_experiments, refuse_many_metrics
from ebdask.model.prepare.level_text import merge_spellings
from ebdask.model.prepare.parsing import Problem, merge_problems
from ebdask.model.prepare.roles import Roles
from ebdask.model.rows import INDEPENDENT, DesignEffect


@dataclass(frozen=True)
class Compared(Sized):
    """A partition whose rows, if they are arms, hold their lifts."""

    chunk: ExperimentChunk
    lifts: Lifts | None

    def by_metric(self) -> Iterator[tuple[str, Integers]]:
        """Each metric's name, and the positions of its rows but for controls."""
        hashes, codes = distinct(self.chunk.metric)
        for code, positions in positions_by_code(codes):
            name = self.chunk.metric_names[int(hashes[code])]
            yield name, positions[~self.chunk.is_control[positions]]

    def places(self, by_name: Mapping[str, int]) -> Integers:
        """Each row's metric as its number, or −1 if it has none."""
        hashes, codes = distinct(self.chunk.metric)
        names = (self.chunk.metric_names[key] for key in hashes.tolist())
        return np.array([by_name.get(name, -1) for name in names], np.int16)[codes]


@dataclass(frozen=True)
class MetricCensus(Sized):
    #: Of its rows but for controls.
    census: Census
    controls: int
    flaws: dict[str, Flawed]
    #: The sums of its usable rows' two design effects.
    design_effects: Floats

    @property
    def design_effect(self) -> DesignEffect:
        usable = self.census.usable
        return (
            DesignEffect(*(self.design_effects / usable).clip(1).tolist())
            if usable
            else INDEPENDENT
        )

    @property
    def without_control(self) -> int:
        return sum(
            found.arms for flaw, found in self.flaws.items() if FLAWS.index(flaw) in WITHOUT_LIFT
        )

    @staticmethod
    def merge(parts: Sequence["MetricCensus"]) -> "MetricCensus":
        flaws: dict[str, Flawed] = {}
        for flaw, found in (item for part in parts for item in part.flaws.items()):
            earlier = flaws.get(flaw, found._replace(arms=0))
            flaws[flaw] = earlier._replace(arms=earlier.arms + found.arms)
        return MetricCensus(
            Census.merge([part.census for part in parts]),
            sum(part.controls for part in parts),
            flaws,
            np.sum([part.design_effects for part in parts], axis=0),
        )


@dataclass(frozen=True)
class ExperimentTable:
    roles: Roles
    #: Kept, so no later pass reads the input.
    parts: Partitions[Compared]
    #: Of each experiment's rows.
    gathering: Gathering
    #: In the order of their names.
    metrics: dict[str, MetricCensus]

    @property
    def by_status(self) -> Integers:
        counts = np.zeros(CONTROL + 1, np.int64)
        for metric in self.metrics.values():
            counts += [*metric.census.by_status, metric.controls]
        return counts[: CONTROL + self.roles.has_arms]

    @property
    def problems(self) -> list[Problem]:
        every = (p for metric in self.metrics.values() for p in metric.census.problems)
        return merge_problems([replace(problem, metric=0) for problem in every])


def read_experiments(source: Source, roles: Roles, is_joint: bool = False) -> ExperimentTable:
    chunks, gathering = source.chunks.map(parse_experiments, roles).keep(), Gathering(None)
    if roles.has_arms or is_joint:
        gathering = Gathering.by(chunks.map(_experiments))
    lifts: Sequence[object] = [None] * len(chunks)
    if roles.has_arms:
        arms = gathering.gather(chunks.map(_arms))
        lifts = arms.returned(arms.parts.map(lifts_of, roles.is_relative)).tasks
    parts = chunks.map_with(_compared, lifts)
    counted = parts.map(_count, roles, source.rows).merged(_merge)
    [metrics] = counted.map(_finished, source.rows).collect()
    refuse_many_metrics(len(metrics), roles.metric)
    return ExperimentTable(roles, parts, gathering, metrics)


def _experiments(chunk: ExperimentChunk) -> Hashes:
    return chunk.experiment


def _arms(chunk: ExperimentChunk) -> Arms:
    rows = chunk.rows
    own = Estimates(rows.estimate, rows.dispersion, rows.ancillary, rows.status, rows.noise)
    return Arms(chunk.experiment, chunk.metric, chunk.is_control, own, chunk.controls)


def _compared(chunk: ExperimentChunk, lifts: Lifts | None) -> Compared:
    if lifts is None:
        return Compared(chunk, None)
    measured = {name: getattr(lifts, name) for name in Estimates.__dataclass_fields__}
    return Compared(replace(chunk, rows=replace(chunk.rows, **measured), controls=None), lifts)


#: By metric, and the spellings of the table's levels.
Counts = tuple[dict[str, MetricCensus], list[frozenset[str]]]


def _count(part: Compared, roles: Roles, table_rows: int) -> Counts:
    chunk, lifts, found = part.chunk, part.lifts, {}
    names, problems = chunk.metric_names, dict[str, list[Problem]]()
    for problem in chunk.problems:
        problems.setdefault(names[problem.metric], []).append(problem)
    hashes, controls = np.unique(chunk.metric[chunk.is_control], return_counts=True)
    by_name = {
        names[key]: count for key, count in zip(hashes.tolist(), controls.tolist(), strict=True)
    }
    # A census reads a number only to count infinite values.
    numbers = [
        x if np.isinf(x).any() else np.broadcast_to(np.int8(0), len(x)) for x in chunk.rows.numbers
    ]
    light = replace(chunk.rows, ancillary=[], numbers=numbers, frame=None)
    for name, positions in part.by_metric():
        rows = light.take(positions)
        census = census_of(rows, problems.get(name, []), [], roles, table_rows)
        flaws, effects = {}, np.full(2, float(census.usable))
        if lifts is not None:
            flaws = dict(_flaws(lifts.flaw[positions], positions, chunk, roles))
            usable = positions[rows.status != PRIOR_ONLY]
            effects = lifts.design_effects.take(usable, axis=1).sum(axis=1, dtype=np.float64)
        found[name] = MetricCensus(census, by_name.get(name, 0), flaws, effects)
    return found, chunk.spellings


def _flaws(
    flaw: Integers, positions: Integers, chunk: ExperimentChunk, roles: Roles
) -> Iterator[tuple[str, Flawed]]:
    for code, some in positions_by_code(flaw - 1):
        [row] = chunk.carried.select(roles.id or [0]).slice(positions[some[0]], 1).to_pylist()
        first = ", ".join(f"{name} {value!s:.60}" for name, value in row.items())
        yield FLAWS[code + 1], Flawed(len(some), first)


def _merge(parts: list[Counts]) -> Counts:
    spellings = [merge_spellings(sets) for sets in zip(*(part[1] for part in parts), strict=True)]
    return merge_by_key([part[0] for part in parts], MetricCensus.merge), spellings


def _finished(counts: Counts, table_rows: int) -> dict[str, MetricCensus]:
    metrics, spellings = counts
    return {
        name: replace(
            found, census=replace(found.census.with_all_repeats(table_rows), spellings=spellings)
        )
        for name, found in sorted(metrics.items())
    }
