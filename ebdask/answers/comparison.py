"""How a new run differs from the one before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.answers.keyed import KeyedRows, matched
from ebdask.base.arrays import Floats, Integers, distinct, merge_by_key, positions_by_code
from ebdask.base.summary import Change, Changes, Comparison, Movement, RunSummary, of_metric
from ebdask.checks.findings import clear_signs
from ebdask.io.store.run import Run
from ebdask.model.hashing import combine, hash_column, mix
from ebdask.model.prepare.chunks import label_hashes
from ebdask.model.prepare.level_text import text_hash


@dataclass(frozen=True)
class _Rows(KeyedRows):
    mean: Floats
    #: 1 or −1, and 0 if the sign is not clear.
    clear_sign: Integers


@dataclass(frozen=True)
class _Moves:
    #: The matched rows; the sums of their moves and of the squares of those; and the signs that
    #: became clear, and ceased to be.
    sums: Floats
    largest: float

    @staticmethod
    def merge(parts: Sequence["_Moves"]) -> "_Moves":
        return _Moves(
            np.sum([part.sums for part in parts], axis=0), max(part.largest for part in parts)
        )

    def movement(self) -> Movement:
        rows, moves, squares, became, ceased = self.sums.tolist()
        return Movement(
            matched_rows=int(rows),
            mean_absolute_change=moves / rows,
            root_mean_square_change=(squares / rows) ** 0.5,
            largest_change=float(self.largest),
            signs_became_clear=int(became),
            signs_ceased_to_be_clear=int(ceased),
        )


def compare(previous: Run, current: Run) -> Comparison:
    before, now, moves = previous.summary, current.summary, _moves(previous, current)
    of_all = _Moves.merge(list(moves.values())) if moves else None
    comparison = Comparison(previous_run=before["run"], **_changes(before, now, of_all))
    if "metrics" in now:
        comparison["metrics"] = {
            name: _changes(
                of_metric(before, name), of_metric(now, name), moves.get(int(text_hash(name)))
            )
            for name in now["metrics"]
            if name in before.get("metrics", {})
        }
    return comparison


def _changes(previous: RunSummary, current: RunSummary, moves: _Moves | None) -> Changes:
    def change(figure: Callable[[RunSummary], float | None]) -> Change:
        return Change(previous=figure(previous), current=figure(current))

    return Changes(
        rows=change(lambda summary: summary["rows"]),
        prior_variance=change(_mean_prior_variance),
        risk=change(lambda summary: summary["risk"]["shrunk"]["value"]),
        movement=moves.movement() if moves else None,
    )


def _mean_prior_variance(summary: RunSummary) -> float | None:
    variances = [a for fold in summary["folds"] if (a := fold["prior_variance"]) is not None]
    rows = [fold["rows"] for fold in summary["folds"]]
    return float(np.average(variances, weights=rows)) if variances else None


def _moves(previous: Run, current: Run) -> dict[int, _Moves]:
    """By the hash of the metric, for the ids that each run has once."""
    options = [run.summary["options"] for run in (previous, current)]
    ids, metric = options[1]["id"], options[1]["metric"]
    if not ids or (ids, metric) != (options[0]["id"], options[0].get("metric")):
        return {}
    buckets = len(current.tables)
    columns = len(current.exhibits["id_columns"]), current.exhibits.get("metric_column")
    before, now = (run.tables.map(_keyed, *columns, buckets) for run in (previous, current))
    parts = matched(before, now, buckets, _of_pairs).collect()
    return merge_by_key([part for part in parts if part], _Moves.merge)


def _keyed(table: pa.Table, id_columns: int, metric_column: str | None, buckets: int) -> _Rows:
    """Controls never move, and are left out."""
    hashes = [hash_column(column) for column in table.columns[:id_columns]]
    metrics = (
        np.zeros(len(table), np.uint64)
        if metric_column is None
        else label_hashes(table[metric_column])
    )
    keys = mix(combine([*hashes, mix(metrics)]))
    mean = table["posterior_mean"].to_numpy()
    is_left_out = pc.equal(table["status"], "control").to_numpy() | np.isnan(mean)
    bucket = np.where(is_left_out, -1, (keys % np.uint64(buckets)).astype(np.int32))
    return _Rows(keys, bucket, metrics, mean, clear_signs(table))


def _of_pairs(before: _Rows, now: _Rows) -> dict[int, _Moves]:
    """A sign that turns round has both ceased to be clear and become so."""
    old_sign, sign, found = before.clear_sign, now.clear_sign, {}
    metrics, code = distinct(now.metric)
    for place, at in positions_by_code(code):
        moves, changed = np.abs(now.mean[at] - before.mean[at]), at[sign[at] != old_sign[at]]
        signs = np.count_nonzero(sign[changed]), np.count_nonzero(old_sign[changed])
        found[int(metrics[place])] = _Moves(
            np.array([len(at), moves.sum(), moves @ moves, *signs]), moves.max()
        )
    return found
