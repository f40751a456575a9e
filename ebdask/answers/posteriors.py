"""Each row's posterior in a finished run, new or stored, for answers to be built on."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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


def posteriors_of(run: Run, model: FittedModel | None = None) -> RunPosteriors:
    """`model` is the run's, without its learners, if that is at hand."""
    model = model or run.load_model(with_learners=False).without_learners()
    if not can_rebuild(model, run.further_names):
        matched = moment_matched(model)
        return RunPosteriors(matched, run.tables.map(moments_from, matched), ONLY_MOMENTS)
    further = [None] * len(run.tables) if run.further is None else run.further.tasks
    chunks = run.tables.map_with(observed_from, further, model)
    if model.structure is not None:
        chunks = chunks.keep()
        chunks = conditioned(chunks, gather(chunks, model.structure.blocks), model)
    return RunPosteriors(model, chunks, None)


def with_posteriors(scope: Scope, summarise: Callable[..., T], *arguments: Any) -> Partitions[T]:
    """`summarise(stored rows, their chunk, its model, *arguments)` for each whole partition."""
    model, chunks, caveat = posteriors_of(scope.run, scope.light)
    if caveat:
        log.warning("%s", caveat)
    stored = stored_rows(scope.run)
    if caveat or model.structure is not None:
        return stored.map_with(summarise, chunks.tasks, model, *arguments)
    return stored.map(_in_one_read, summarise, model, *arguments)


def _in_one_read(
    stored: StoredRows, summarise: Callable[..., T], model: FittedModel, *arguments: Any
) -> T:
    return summarise(stored, observed_from(stored.output, stored.further, model), model, *arguments)
