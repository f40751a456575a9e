"""Each row's posterior in a finished run, new or stored, for answers to be built on."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ebdask.answers.scope import Scope, StoredRows, log, stored_rows
from ebdask.engine.partitions import Partitions
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.rebuild import can_rebuild, moment_matched, moments_from, observed_from
from ebdask.pipeline.apply import conditioned, gather

T = TypeVar("T")
ONLY_MOMENTS = (
    "This run was first stored by an older ebdask, without all that its posteriors depend on. So "
    "each has its stored mean and standard deviation, but not its exact shape. Score the run's "
    "table with its model to get that."
)


class RunPosteriors(NamedTuple):
    """`model.posteriors(chunk)` gives those of a chunk, which has the rows of one output table."""

    model: FittedModel
    chunks: Partitions[ObservedChunk]
    #: None if they are exact. Otherwise a sentence, which any answer from them must repeat.
    caveat: str | None


def posteriors_of(
    run: Run, model: FittedModel | None = None, metrics: Collection[str] | None = None
) -> RunPosteriors:
    """Of these metrics, or all. `model` is the run's without its learners, if that is at hand."""
    model = model or run.load_model(with_learners=False).without_learners()
    if not can_rebuild(model, run.further_names):
        matched = moment_matched(model)
        return RunPosteriors(matched, run.tables.map(moments_from, matched), ONLY_MOMENTS)
    chunks = run.map_with_further(observed_from, model)
    if model.structure is not None:
        places = [place for place, name in enumerate(model.metrics) if name in (metrics or ())]
        if places and not any(model.structure.role_of(place).is_joint for place in places):
            chunks = chunks.map(_with_only, places)
        chunks = chunks.keep()
        chunks = conditioned(chunks, gather(chunks, model.structure.blocks), model)
    return RunPosteriors(model, chunks, None)


def with_posteriors(
    scope: Scope, metrics: Collection[str], summarise: Callable[..., T], *arguments: Any
) -> Partitions[T]:
    """`summarise(stored rows, their chunk, its model, *arguments)` for each whole partition."""
    model, chunks, caveat = posteriors_of(scope.run, scope.light, metrics)
    if caveat:
        log.warning("%s", caveat)
    stored = stored_rows(scope.run)
    if caveat or model.structure is not None:
        return stored.map_with(summarise, chunks.tasks, model, *arguments)
    return stored.map(_in_one_read, summarise, model, *arguments)


def _with_only(chunk: ObservedChunk, metrics: list[int]) -> ObservedChunk:
    """The other metrics' rows count as having no fit, and so are not conditioned."""
    assert chunk.links is not None
    metric = np.where(np.isin(chunk.links.metric, metrics), chunk.links.metric, np.int16(-1))
    return replace(chunk, links=replace(chunk.links, metric=metric))


def _in_one_read(
    stored: StoredRows, summarise: Callable[..., T], model: FittedModel, *arguments: Any
) -> T:
    return summarise(stored, observed_from(stored.output, stored.further, model), model, *arguments)
