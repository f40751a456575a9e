"""Each row's posterior in a finished run, new or stored, for answers to be built on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ebdask.answers.scope import Scope, StoredRows, log, stored_rows
from ebdask.base.arrays import Floats
from ebdask.engine.partitions import Partitions
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.posterior.columns import probability_columns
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


def at_threshold(scope: Scope, threshold: float) -> Scope:
    """With the metric's probabilities about another threshold, which is on the working scale."""
    columns = with_posteriors(scope, _probabilities, scope.name, threshold).keep()
    return replace(
        scope,
        run=replace(scope.run, tables=scope.run.tables.map_with(_with_columns, columns.tasks)),
    )


def _probabilities(
    stored: StoredRows, chunk: ObservedChunk, model: FittedModel, metric: str, threshold: float
) -> dict[str, Floats]:
    columns = {name: np.zeros(len(stored)) for name in ("prob_above", "lfsr", "prob_below")}
    for _, positions, posterior in model.posteriors(chunk, [metric]):
        sides = posterior.sides(threshold, model.reporting.threshold)
        for name, values in probability_columns(sides).items():
            columns[name][positions] = values
    return columns


def _with_columns(table: pa.Table, columns: dict[str, Floats]) -> pa.Table:
    """Runs of formats 1 and 2 have no `prob_below`."""
    for name in columns.keys() & set(table.column_names):
        table = table.set_column(table.column_names.index(name), name, pa.array(columns[name]))
    return table
