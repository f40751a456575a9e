"""How a new run differs from the one before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Columns, Floats, Hashes
from ebdask.base.summary import Change, Changes, Comparison, Movement, RunSummary, of_metric
from ebdask.io.store.run import Run
from ebdask.model.hashing import combine, hash_column, mix
from ebdask.model.prepare.level_text import level_hashes, text_hash

#: These reach the client, and give the mean movement to within about 1%.
SAMPLED_IDS = 50_000


@dataclass(frozen=True)
class _IdSample(Columns):
    """The ids of least hash, in order of hash, so that two runs sample the same ones."""

    keys: Hashes
    metrics: Hashes
    means: Floats
    rows: Floats

    @staticmethod
    def merge(samples: Sequence["_IdSample"]) -> "_IdSample":
        joined = _IdSample.concat(samples)
        keys, first, inverse = np.unique(joined.keys, return_index=True, return_inverse=True)
        rows = np.bincount(inverse, joined.rows, len(keys))
        return _IdSample(keys, joined.metrics[first], joined.means[first], rows).head(SAMPLED_IDS)


def compare(previous: Run, current: Run) -> Comparison:
    before, now = previous.summary, current.summary
    moves, metrics = _moves(previous, current)
    comparison = Comparison(previous_run=before["run"], **_changes(before, now, moves))
    if "metrics" in now:
        comparison["metrics"] = {
            name: _changes(
                of_metric(before, name), of_metric(now, name), moves[metrics == text_hash(name)]
            )
            for name in now["metrics"]
            if name in before.get("metrics", {})
        }
    return comparison


def _changes(previous: RunSummary, current: RunSummary, moves: Floats) -> Changes:
    def change(figure: Callable[[RunSummary], float | None]) -> Change:
        return Change(previous=figure(previous), current=figure(current))

    return Changes(
        rows=change(lambda summary: summary["rows"]),
        prior_variance=change(_mean_prior_variance),
        risk=change(lambda summary: summary["risk"]["shrunk"]["value"]),
        movement=_movement(moves),
    )


def _mean_prior_variance(summary: RunSummary) -> float | None:
    variances = [a for fold in summary["folds"] if (a := fold["prior_variance"]) is not None]
    rows = [fold["rows"] for fold in summary["folds"]]
    return float(np.average(variances, weights=rows)) if variances else None


def _moves(previous: Run, current: Run) -> tuple[Floats, Hashes]:
    """How far sampled rows' posterior means moved, and their metrics. Repeated ids are skipped."""
    options = [run.summary["options"] for run in (previous, current)]
    ids, metric = options[1]["id"], options[1]["metric"]
    if not ids or (ids, metric) != (options[0]["id"], options[0].get("metric")):
        return np.empty(0), np.empty(0, np.uint64)
    columns = len(current.exhibits["id_columns"]), current.exhibits.get("metric_column")
    samples = [
        run.tables.map(_sample, *columns).merged(_IdSample.merge) for run in (previous, current)
    ]
    found = current.tables.engine.compute([sample.tasks[0] for sample in samples])
    before, now = (sample.take(sample.rows == 1) for sample in found)
    _, old, new = np.intersect1d(before.keys, now.keys, assume_unique=True, return_indices=True)
    return np.abs(now.means[new] - before.means[old]), now.metrics[new]


def _movement(moves: Floats) -> Movement | None:
    if not len(moves := moves[np.isfinite(moves)]):
        return None
    return {
        "matched_rows": len(moves),
        "mean_absolute_change": float(moves.mean()),
        "root_mean_square_change": float(np.sqrt(np.mean(moves**2))),
        "largest_change": float(moves.max()),
    }


def _sample(table: pa.Table, id_columns: int, metric_column: str | None) -> _IdSample:
    """Controls never move, and are left out."""
    hashes = [hash_column(column) for column in table.columns[:id_columns]]
    metrics = np.zeros(len(table), np.uint64)
    if metric_column is not None:
        metrics = level_hashes(table[metric_column])
        hashes.append(metrics)
    means = table["posterior_mean"].to_numpy()
    every = _IdSample(mix(combine(hashes)), metrics, means, np.ones(len(table)))
    return _IdSample.merge([every.where(pc.not_equal(table["status"], "control").to_numpy())])
