"""How a new run differs from the one before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebdask.arrays import Columns, Floats, Hashes
from ebdask.job.run import Run
from ebdask.prepare.hashing import combine, hash_column, mix
from ebdask.summary import Change, Comparison, Movement, RunSummary

#: These reach the client, and give the mean movement to within about 1%.
SAMPLED_IDS = 50_000


@dataclass(frozen=True)
class _IdSample(Columns):
    """The ids of least hash, in order of hash, so that two runs sample the same ones."""

    keys: Hashes
    means: Floats
    rows: Floats

    @staticmethod
    def merge(samples: Sequence["_IdSample"]) -> "_IdSample":
        joined = _IdSample.concat(samples)
        keys, first, inverse = np.unique(joined.keys, return_index=True, return_inverse=True)
        rows = np.bincount(inverse, joined.rows, len(keys))
        return _IdSample(keys, joined.means[first], rows).head(SAMPLED_IDS)


def compare(previous: Run, current: Run) -> Comparison:
    def change(figure: Callable[[RunSummary], float | None]) -> Change:
        return Change(previous=figure(previous.summary), current=figure(current.summary))

    return Comparison(
        previous_run=previous.summary["run"],
        rows=change(lambda summary: summary["rows"]),
        prior_variance=change(_mean_prior_variance),
        risk=change(lambda summary: summary["risk"]["shrunk"]["value"]),
        movement=_movement(previous, current),
    )


def _mean_prior_variance(summary: RunSummary) -> float:
    variances = [fold["prior_variance"] for fold in summary["folds"]]
    return float(np.average(variances, weights=[fold["rows"] for fold in summary["folds"]]))


def _movement(previous: Run, current: Run) -> Movement | None:
    """None where rows cannot be matched. An id that several rows share matches nothing."""
    ids = current.summary["options"]["id"]
    if not ids or ids != previous.summary["options"]["id"]:
        return None
    samples = [
        run.tables.map(_sample, len(ids)).merged(_IdSample.merge) for run in (previous, current)
    ]
    found = current.tables.engine.compute([sample.tasks[0] for sample in samples])
    before, now = (sample.take(sample.rows == 1) for sample in found)
    _, old, new = np.intersect1d(before.keys, now.keys, assume_unique=True, return_indices=True)
    change = np.abs(now.means[new] - before.means[old])
    if not len(change := change[np.isfinite(change)]):
        return None
    return {
        "matched_rows": len(change),
        "mean_absolute_change": float(change.mean()),
        "root_mean_square_change": float(np.sqrt(np.mean(change**2))),
        "largest_change": float(change.max()),
    }


def _sample(table: pa.Table, id_columns: int) -> _IdSample:
    keys = mix(combine([hash_column(column) for column in table.columns[:id_columns]]))
    every = _IdSample(keys, table["posterior_mean"].to_numpy(), np.ones(len(keys)))
    return _IdSample.merge([every])
