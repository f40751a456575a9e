"""How a new run differs from the one before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ebdask.arrays import Columns, Floats, Hashes
from ebdask.job.outcome import Outcome
from ebdask.prepare.hashing import combine, hash_column, mix

SAMPLED_IDS = 50_000


@dataclass(frozen=True)
class _Sample(Columns):
    """The ids of least hash, in order of hash, so that two runs sample the same ones."""

    keys: Hashes
    means: Floats
    rows: Floats

    @staticmethod
    def merge(samples: Sequence["_Sample"]) -> "_Sample":
        joined = _Sample.concat(samples)
        keys, first, inverse = np.unique(joined.keys, return_index=True, return_inverse=True)
        rows = np.bincount(inverse, joined.rows, len(keys))
        return _Sample(keys, joined.means[first], rows).head(SAMPLED_IDS)


def compare(previous: Outcome, current: Outcome) -> dict[str, Any]:
    before, now = _figures(previous.summary), _figures(current.summary)
    return {
        "previous_run": previous.summary["run"],
        **{name: {"previous": before[name], "current": now[name]} for name in now},
        "movement": _movement(previous, current),
    }


def _figures(summary: dict[str, Any]) -> dict[str, Any]:
    variances, rows = (
        [fold[key] for fold in summary["folds"]] for key in ("prior_variance", "rows")
    )
    return {
        "rows": summary["rows"],
        "prior_variance": float(np.average(variances, weights=rows)),
        "risk": summary["risk"]["shrunk"]["value"],
    }


def _movement(previous: Outcome, current: Outcome) -> dict[str, Any] | None:
    """None where rows cannot be matched. An id that several rows share matches nothing."""
    ids = current.summary["options"]["id"]
    if not ids or ids != previous.summary["options"]["id"]:
        return None
    samples = [
        run.tables.map(_sample, len(ids)).merged(_Sample.merge) for run in (previous, current)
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


def _sample(table: pa.Table, id_columns: int) -> _Sample:
    keys = mix(combine([hash_column(column) for column in table.columns[:id_columns]]))
    return _Sample.merge([_Sample(keys, table["posterior_mean"].to_numpy(), np.ones(len(keys)))])
