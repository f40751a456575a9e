"""A partition of the output of a table with arms or metrics, and its share of the assessment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Integers
from ebdask.checks.tally import Tally, TallyPlan, tally
from ebdask.engine.partitions import merge_by_key
from ebdask.model.fitted import Predicted
from ebdask.model.noise.protocol import CONTROL
from ebdask.model.output import as_table
from ebdask.model.posterior.columns import (
    Reporting,
    as_relative_lifts,
    posterior_columns,
    unshrunk_columns,
)
from ebdask.model.structure.protocol import MetricPrior
from ebdask.pipeline.experiments.predict import PredictedExperiments


@dataclass(frozen=True)
class Tallies:
    #: By the place of each fitted metric.
    fitted: dict[int, Tally]
    #: As in `PredictedExperiments`.
    other_folds: dict[str, Integers]
    #: Of all rows.
    fold_rows: Integers
    null_counts: Integers

    @staticmethod
    def merge(parts: Sequence["Tallies"]) -> "Tallies":
        return Tallies(
            merge_by_key([part.fitted for part in parts], Tally.merge),
            merge_by_key([part.other_folds for part in parts], _added),
            _added([part.fold_rows for part in parts]),
            _added([part.null_counts for part in parts]),
        )


def tally_metrics(
    part: PredictedExperiments, priors: Sequence[MetricPrior], plans: Sequence[TallyPlan]
) -> Tallies:
    fitted, ids = {}, part.carried.select(range(plans[0].id_columns))
    for metric, positions, rows, _ in part.members.by_metric(priors):
        effects = None if part.design_effects is None else part.design_effects[positions]
        own = Predicted(rows, ids.take(positions), part.unseen[metric], effects)
        fitted[metric] = tally(own, plans[metric])
    fold_rows = np.bincount(part.members.rows.fold, minlength=plans[0].folds)
    null_counts = np.array([column.null_count for column in part.carried.columns])
    return Tallies(fitted, part.other_folds, fold_rows, null_counts)


def experiments_table(
    part: PredictedExperiments,
    priors: Sequence[MetricPrior],
    reporting: Reporting,
    scale: str,
    schema: pa.Schema,
) -> pa.Table:
    """A control's own row keeps its zeros."""
    members, every = part.members, part.members.rows
    numbers = {name: np.zeros(len(members)) for name in reporting.columns}
    for _, positions, rows, prior in members.by_metric(priors):
        for name, values in posterior_columns(rows, prior, reporting).items():
            numbers[name][positions] = values
    is_arm = every.status != CONTROL
    nullable: tuple[str, ...] = ("estimate", "se")
    if len(positions := np.flatnonzero(is_arm & (members.metric < 0))):
        for name, values in unshrunk_columns(every.take(positions), reporting).items():
            numbers[name][positions] = values
        nullable = reporting.columns
    if part.ratio is not None:
        numbers = as_relative_lifts(numbers) | {"estimate": np.where(is_arm, part.ratio, 0)}
        numbers["posterior_mean"][positions] = part.ratio[positions]
    if part.pooled is not None and part.pooled.prob_best is not None:
        numbers["prob_best"], nullable = part.pooled.prob_best, (*nullable, "prob_best")
    return as_table(part.carried, every, numbers, scale, schema, nullable)


def shared_errors(part: PredictedExperiments) -> pa.Table:
    assert part.pooled is not None
    return pa.table({"experiment": part.members.experiment, "loading": part.pooled.error_loading})


def _added(arrays: Sequence[Integers]) -> Integers:
    return np.asarray(np.sum(arrays, axis=0))
