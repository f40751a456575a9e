"""Option `ranks`: sort the posterior means across partitions, and sum the posteriors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ebdask.base.arrays import Floats, Integers, merge_by_key
from ebdask.engine.partitions import Partitions, unzip
from ebdask.engine.shuffle import STAYS, Gathering
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.output import sketches_and_contenders
from ebdask.model.posterior.ranks import (
    Contenders,
    Places,
    Ranks,
    RankTable,
    places_by_metric,
    rank_tables,
)
from ebdask.model.posterior.sketch import EffectSketch

#: Scores from each partition that divide the table into ranges of about equal size.
SAMPLED_SCORES = 200


def with_ranks(chunks: Partitions[ObservedChunk], model: FittedModel) -> Partitions[ObservedChunk]:
    merge = partial(merge_by_key, merge=EffectSketch.merge)
    sketches, contenders = unzip(chunks.map(sketches_and_contenders, model).keep())
    tables = sketches.merged(merge).map(rank_tables).keep()
    places = _places(contenders, len(model.metrics))
    return chunks.map_with(_ranked, places.tasks, tables.tasks[0])


def _places(rows: Partitions[Contenders], metrics: int) -> Partitions[Places]:
    """Each partition ranks one range of the scores, from the highest down."""
    if len(rows) == 1:
        return rows.map(places_by_metric).keep()
    sample = np.sort(rows.reduce(_some_scores, np.concatenate))
    edges = (
        sample[np.linspace(0, len(sample), len(rows) + 1)[1:-1].astype(int)]
        if len(sample)
        else sample
    )
    ranges = Gathering(rows.map(_range, edges).keep(), len(rows)).gather(rows)
    counts = np.array(ranges.parts.map(_count, metrics).collect())
    return ranges.returned(ranges.parts.map_with(places_by_metric, counts.cumsum(axis=0) - counts))


def _some_scores(rows: Contenders) -> Floats:
    scores = -rows.score[rows.metric >= 0]
    return scores[:: max(len(scores) // SAMPLED_SCORES, 1)]


def _range(rows: Contenders, edges: Floats) -> Integers:
    return np.where(rows.metric < 0, STAYS, np.searchsorted(edges, -rows.score)).astype(np.int32)


def _count(rows: Contenders, metrics: int) -> Integers:
    return np.bincount(rows.metric + 1, minlength=metrics + 1)[1:]


def _ranked(chunk: ObservedChunk, places: Places, tables: Mapping[str, RankTable]) -> ObservedChunk:
    return replace(chunk, ranks=Ranks(places.place, tables))
