"""What a run found, for its report: counts of clear rows, the leading ones, and some units' paths.

They are taken from the output's own columns while it is written, and so always agree with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ebdask.base.arrays import (
    Columns,
    Floats,
    Hashes,
    Integers,
    distinct,
    highest,
    merge_by_key,
    positions_by_code,
)
from ebdask.checks.sharing import CLEAR_LFSR
from ebdask.model.fitted import FittedModel
from ebdask.model.hashing import mix
from ebdask.model.noise.protocol import CONTROL, OK
from ebdask.model.rebuild import id_columns, key_columns, metrics_of, statuses_of

#: A metric with up to so many rows has all of them listed. Any other has so many from each end.
FOREST_ROWS, LEADING_ROWS = 40, 10
#: So many units are drawn at random, each with up to so many rows, and the longest are shown.
DRAWN_UNITS, PATH_ROWS, SHOWN_UNITS = 12, 400, 2
NUMBERS = "estimate", "se", "prior_mean", "posterior_mean", "lower", "upper"


class ShownRow(TypedDict):
    id: str
    estimate: float | None
    se: float | None
    prior_mean: float
    posterior_mean: float
    lower: float
    upper: float
    time: float | None


class MetricFindings(TypedDict):
    """Controls are left out."""

    rows: int
    #: The rows that are clearly on each side of the threshold.
    above: int
    below: int
    #: The table's average estimate, and the rows whose intervals lie on each side of it.
    average: float
    above_average: int
    below_average: int
    #: From the highest posterior mean down: all rows of a small table, or else both ends.
    leading: list[ShownRow]
    corrections: list[ShownRow]
    #: By the unit's name, in the order of time.
    paths: dict[str, list[ShownRow]]


@dataclass(frozen=True)
class Listed(Columns):
    """Rows that may be shown."""

    #: Text, as Python objects.
    label: NDArray[np.object_]
    #: Down axis 0: the `NUMBERS`, and then the time.
    numbers: Floats
    unit: Hashes

    def column(self, name: str) -> Floats:
        return np.asarray(self.numbers[(*NUMBERS, "time").index(name)])


@dataclass(frozen=True)
class Found:
    """One metric's findings in some partitions."""

    counts: Integers
    leading: Listed
    corrections: Listed
    paths: Listed

    @staticmethod
    def merge(parts: Sequence["Found"]) -> "Found":
        leading, moved, paths = (
            Listed.concat([getattr(p, n) for p in parts])
            for n in ("leading", "corrections", "paths")
        )
        return Found(
            np.sum([part.counts for part in parts], axis=0),
            leading.take(_both_ends(leading.column("posterior_mean"))),
            moved.take(
                highest(
                    np.abs(moved.column("posterior_mean") - moved.column("estimate")), LEADING_ROWS
                )
            ),
            paths.take(_of_drawn_units(paths.unit)),
        )


def clear_signs(output: pa.Table) -> Integers:
    """1 or −1 for a row that is clearly above or below the threshold, and otherwise 0."""
    above, lfsr = (output[name].to_numpy() for name in ("prob_above", "lfsr"))
    return np.where(above > 0.5, np.int8(1), np.int8(-1)) * (lfsr <= CLEAR_LFSR)


def find(output: pa.Table, further: pa.Table | None, model: FittedModel) -> dict[str, Found]:
    """By metric, for those with a fit."""
    roles, status, names = model.roles, statuses_of(output), list(model.metrics)
    metric, ids = metrics_of(output, model), id_columns(output, model)
    units = key_columns(output, further, model, roles.unit) if roles.times else None
    has_paths = units is not None and further is not None and "time" in further.column_names
    columns, sign = {name: output[name].to_numpy() for name in NUMBERS}, clear_signs(output)
    columns["time"] = further["time"].to_numpy() if further and has_paths else np.zeros(len(output))
    unit = further["unit"].to_numpy() if further and has_paths else np.zeros(len(output), np.uint64)

    def listed(at: Integers, labels: pa.Table) -> Listed:
        numbers = np.array([columns[name][at] for name in (*NUMBERS, "time")])
        return Listed(_labels(labels.take(at)), numbers, unit[at])

    found = {}
    for place, at in positions_by_code(np.where(status == CONTROL, -1, metric)):
        some = slice(None) if len(at) == len(output) else at
        own = {name: values[some] for name, values in columns.items()}
        average = _average(model, names[place])
        masks = sign[some] > 0, sign[some] < 0, own["lower"] > average, own["upper"] < average
        moves = np.abs(own["posterior_mean"] - own["estimate"])
        moves[(status[some] != OK) | np.isnan(moves)] = -1
        moved = highest(moves, LEADING_ROWS)
        timed = at[np.isfinite(own["time"])] if has_paths else at[:0]
        found[names[place]] = Found(
            np.array([len(at), *map(np.count_nonzero, masks)]),
            listed(at[_both_ends(own["posterior_mean"])], ids),
            listed(at[moved[moves[moved] >= 0]], ids),
            listed(timed[_of_drawn_units(unit[timed])], units or ids),
        )
    return found


def findings_of(parts: Sequence[dict[str, Found]], model: FittedModel) -> dict[str, MetricFindings]:
    findings = {}
    for name, own in merge_by_key(parts, Found.merge).items():
        rows, above, below, above_average, below_average = own.counts.tolist()
        findings[name] = MetricFindings(
            rows=rows,
            above=above,
            below=below,
            average=_average(model, name),
            above_average=above_average,
            below_average=below_average,
            leading=_shown(
                own.leading
                if rows <= FOREST_ROWS
                else own.leading.take(np.r_[:LEADING_ROWS, -LEADING_ROWS:0])
            ),
            corrections=_shown(own.corrections),
            paths=_paths(own.paths),
        )
    return findings


def _average(model: FittedModel, metric: str) -> float:
    return float(
        model.roles.working_scale.reported(np.array(model.metrics[metric].grand_mean.mean))
    )


def _both_ends(means: Floats) -> Integers:
    if len(means) <= FOREST_ROWS:
        return highest(means, FOREST_ROWS)
    lowest = len(means) - 1 - highest(-means[::-1], FOREST_ROWS // 2)
    return np.append(highest(means, FOREST_ROWS // 2), lowest[::-1])


def _of_drawn_units(unit: Hashes) -> Integers:
    """The units of least hash, which are the same in every partition."""
    if not len(unit):
        return np.empty(0, np.intp)
    keys, code = distinct(unit)
    drawn = np.argsort(mix(keys))[:DRAWN_UNITS]
    return np.concatenate([np.flatnonzero(code == each)[:PATH_ROWS] for each in drawn])


def _labels(columns: pa.Table) -> NDArray[np.object_]:
    texts = [[f"{value!s:.80}" for value in column.to_pylist()] for column in columns.columns]
    return np.array([", ".join(parts) for parts in zip(*texts, strict=True)], object)


def _shown(rows: Listed) -> list[ShownRow]:
    # A wild ratio's limit can overflow, and JSON has no infinity.
    numbers = [
        [None if np.isnan(x) else x for x in row]
        for row in rows.numbers.T.clip(-1e150, 1e150).tolist()
    ]
    return [
        cast(ShownRow, {"id": label, **dict(zip((*NUMBERS, "time"), values, strict=True))})
        for label, values in zip(rows.label, numbers, strict=True)
    ]


def _paths(rows: Listed) -> dict[str, list[ShownRow]]:
    paths = [
        rows.take(at[np.argsort(rows.column("time")[at])])
        for _, at in positions_by_code(distinct(rows.unit)[1])
    ]
    longest = sorted(paths, key=lambda path: -len(np.unique(path.column("time"))))[:SHOWN_UNITS]
    return {path.label[0]: _shown(path) for path in longest if np.ptp(path.column("time")) > 0}
