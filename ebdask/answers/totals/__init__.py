"""Totals of true effects, with intervals that include the errors that rows share."""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ebdask.answers.keyed import KeyedSums, cross_products
from ebdask.answers.scope import Scope, StoredRows
from ebdask.answers.totals.grouping import Grouping
from ebdask.answers.totals.prior_error import Span
from ebdask.answers.totals.solve import solve
from ebdask.answers.totals.sums import PartitionSums, TableSums, partition_sums
from ebdask.base.arrays import Floats
from ebdask.base.arrow.frames import to_pandas
from ebdask.engine.partitions import Partitions, unzip
from ebdask.model.fitted import FittedModel
from ebdask.options.results import TotalOptions

COLUMNS = "rows", "claimed", "total", "lower", "upper"
#: Rows that show whether a column follows the estimates.
SAMPLED_ROWS = 20_000
#: If they are a smaller share of the table, they come from so many of its partitions.
LEAST_SHARE, SAMPLED_PARTITIONS = 0.01, 4


def total(
    scope: Scope, rows: Partitions[StoredRows], options: TotalOptions, dtypes: dict[str, Any]
) -> pd.DataFrame:
    """`rows` are all the scope's, and those that are chosen count."""
    question = TotalQuestion.of(scope, rows, options)
    return question.answer(rows.map(question.sums).keep(), scope, dtypes)


@dataclass(frozen=True)
class TotalQuestion:
    grouping: Grouping
    is_average: bool
    model: FittedModel
    metric: str
    span: Span

    @staticmethod
    def of(scope: Scope, rows: Partitions[StoredRows], options: TotalOptions) -> "TotalQuestion":
        grouping = Grouping.parse(scope, options.where, tuple(options.by), options.weight)
        sample = _sample(scope, rows)
        means = sample.moments(scope.light).prior_mean
        span = (means.min(), means.max()) if len(means) else (0, 0)
        return TotalQuestion(
            grouping.judged(sample, scope), options.average, scope.light, scope.name, span
        )

    def sums(self, rows: StoredRows) -> PartitionSums:
        return partition_sums(rows, self.grouping, self.model, self.metric, self.span)

    def answer(
        self, parts: Partitions[PartitionSums], scope: Scope, dtypes: dict[str, Any]
    ) -> pd.DataFrame:
        """From every partition's `sums`, kept."""
        (plain, clustered), by = unzip(parts), self.grouping.by
        merged = plain.merged(TableSums.merge), clustered.at([0]).map(_names)
        sums, names = parts.engine.compute([each.tasks[0] for each in merged])
        products = [cross_products(clustered.map(itemgetter(name))).tasks[0] for name in names]
        pairs = dict(zip(names, parts.engine.compute(products), strict=True))
        found = solve(sums, pairs, scope, self.grouping)
        if self.is_average:
            weight = sums.of_totals.weight
            found[1:] /= np.where(weight == 0, np.nan, weight)
            found[3:].sort(axis=0)
        if not by and not len(sums.totals):
            found = np.array([[0], *[[np.nan if self.is_average else 0.0]] * 4])
        return _frame(sums.totals.labels.select(range(1, 1 + len(by))), found, dtypes)


def _sample(scope: Scope, rows: Partitions[StoredRows]) -> StoredRows:
    """Reading all of a large table for it would take as long as the total itself."""
    share, is_whole = SAMPLED_ROWS / max(scope.summary["rows"], 1), scope.metric_column is None
    if is_whole and share < LEAST_SHARE and len(rows) > SAMPLED_PARTITIONS:
        share *= len(rows) / SAMPLED_PARTITIONS
        rows = rows.at(np.linspace(0, len(rows) - 1, SAMPLED_PARTITIONS).astype(int))
    return rows.reduce(StoredRows.sampled, StoredRows.concat, share)


def _names(clustered: dict[str, KeyedSums]) -> list[str]:
    return list(clustered)


def _frame(labels: pa.Table, found: Floats, dtypes: dict[str, Any]) -> pd.DataFrame:
    """In the order of the labels. One that is named like a column of ours gets a prefix."""
    plain = [
        c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in labels.columns
    ]
    frame = to_pandas(pa.table(plain, labels.column_names), dtypes)
    frame.columns = [f"input_{name}" if name in COLUMNS else name for name in frame]
    order = list(frame)
    frame = frame.assign(**dict(zip(COLUMNS, found, strict=True))).astype({"rows": np.int64})
    return frame.sort_values(order, ignore_index=True) if order else frame
