"""A parsed partition: its checked rows, each with its metric, experiment and control."""

import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import (
    Columns,
    Floats,
    Hashes,
    Integers,
    Mask,
    Positions,
    Sized,
    distinct,
    examples_of,
    positions_by_code,
)
from ebdask.base.arrow.chunk import TIME, Chunk
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_string, is_text
from ebdask.base.errors import InputError
from ebdask.model.arms.allocation import Assigned
from ebdask.model.arms.controls import Arms
from ebdask.model.arms.lifts import Lifts
from ebdask.model.hashing import MISSING, canonical_texts, combine, mix
from ebdask.model.noise.inputs import Oddity
from ebdask.model.noise.protocol import Estimates, statuses
from ebdask.model.prepare.level_text import level_hashes, text_hash
from ebdask.model.prepare.parsing import (
    CheckedColumns,
    ParsedRows,
    Problem,
    key_of,
    parse_rows,
    row_numbers,
)
from ebdask.model.prepare.roles import ExperimentRoles, Roles
from ebdask.model.prepare.totals import Totals
from ebdask.options.noise import SIZES

#: Each metric has a model of its own. More suggest that the column is not the metric.
MAX_METRICS = 5_000
#: Rows without a metric are counted under this name, if they are let through.
NO_METRIC = "(missing)"
TRUE, FALSE = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0", "")
PARTLY_BLANK_GROUP = Oddity(
    "blank value",
    "Such rows count as one experiment wherever their other 'group' columns agree. If they are of "
    "different experiments, fill the column in.",
    "unusable_control",
)
BLANK_UNIT = Oddity("blank unit", "Each such row stands alone.")
BLANK_TIME = Oddity("missing time", "Such a row shares no drift with the other rows of its unit.")


@dataclass(frozen=True)
class UnitKeys(Columns):
    """Each row's unit and its time."""

    unit: Hashes
    #: With `group`, a key that holds whole units and whole groups. Otherwise `unit` does.
    block: Hashes | None
    time: Floats | None

    @property
    def blocks(self) -> Hashes:
        return self.unit if self.block is None else self.block


@dataclass(frozen=True)
class ParsedChunk(Sized):
    """All that later passes need of a partition of the input."""

    rows: ParsedRows
    #: The columns that the output starts with.
    carried: pa.Table
    #: The other columns that say which row is which: see `Roles.labels`.
    labels: pa.Table
    problems: list[Problem]
    experiment: Hashes
    #: Hashes of the metrics' names, or None in a table without that column.
    metric: Hashes | None
    #: By hash. A table without metrics has one, whose name is empty.
    metric_names: dict[int, str]
    is_control: Mask
    #: Each row's control, if the table gives it beside the arm; and the sizes of both.
    controls: Estimates | None
    assigned: Assigned | None
    control_assigned: Assigned | None
    first_row: int
    units: UnitKeys | None
    #: Set once arms are compared with their controls. `rows` then holds the lifts too.
    lifts: Lifts | None = None
    #: Set by the first pass.
    totals: Totals | None = None
    #: Set by a fit's first pass: see `some_spellings` and `common_levels`.
    spellings: list[frozenset[str]] = field(default_factory=list)
    level_names: dict[int, str] = field(default_factory=dict)

    def arms(self) -> Arms:
        rows = self.rows
        own = Estimates(rows.estimate, rows.dispersion, rows.ancillary, rows.status, rows.noise)
        metric = np.zeros(len(rows), np.uint64) if self.metric is None else self.metric
        sizes = self.assigned, self.control_assigned
        return Arms(self.experiment, metric, self.is_control, own, self.controls, *sizes)

    def with_lifts(self, lifts: Lifts) -> "ParsedChunk":
        measured = {name: getattr(lifts, name) for name in Estimates.__dataclass_fields__}
        rows = replace(self.rows, **measured)
        return replace(
            self, rows=rows, controls=None, assigned=None, control_assigned=None, lifts=lifts
        )

    def by_metric(self) -> Iterator[tuple[str, Positions, Integers]]:
        """Each metric's name, the positions of its rows without controls, and its controls'."""
        if self.metric is None:
            controls = np.flatnonzero(self.is_control)
            yield "", np.flatnonzero(~self.is_control) if len(controls) else slice(None), controls
            return
        hashes, codes = distinct(self.metric)
        for code, positions in positions_by_code(codes):
            name, is_control = self.metric_names[int(hashes[code])], self.is_control[positions]
            yield name, positions[~is_control], positions[is_control]


def parse_chunk(chunk: Chunk, roles: Roles, known_levels: Mapping[str, Hashes]) -> ParsedChunk:
    """`known_levels` are a fitted model's, whose spellings the chunk's levels then follow."""
    checks, table = CheckedColumns(chunk, roles), chunk.table
    metric, names = None, {0: ""}
    if roles.metric is not None:
        metric = checks.metrics = label_hashes(table[roles.metric])
        checks.reject(metric == MISSING, roles.metric, "missing value", "Every row needs a metric.")
        names = _metric_names(table[roles.metric], metric, roles.metric)
    is_control = _is_control(checks, roles.experiments)
    shares = _planned_shares(checks)
    times = _times(checks)
    rows = parse_rows(checks, known_levels)
    assigned = _assigned(checks, shares) if roles.has_arms else None
    controls, control_assigned = _controls_beside(rows, checks)
    experiment = _experiments(rows, checks)
    carried = table.select(roles.carried)
    if not roles.id:
        carried = carried.add_column(0, "row", row_numbers(chunk))
    links = experiment, metric, names, is_control, controls, assigned, control_assigned
    units = _unit_keys(rows, times, checks) if roles.units else None
    labels, problems = table.select(roles.labels), checks.problems
    return ParsedChunk(rows, carried, labels, problems, *links, chunk.first_row, units)


def _times(checks: CheckedColumns) -> Floats | None:
    if not checks.roles.times:
        return None
    (column,), times = checks.roles.times, checks.chunk.table[TIME].to_numpy()
    rule = "A time is a number, a date such as 2026-01-31, or a period such as 2026-09 or 2026Q1."
    checks.reject(np.isinf(times), column, "unreadable time", rule)
    checks.note_oddity(np.isnan(times), column, BLANK_TIME)
    return np.where(np.isinf(times), np.nan, times)


def _unit_keys(rows: ParsedRows, times: Floats | None, checks: CheckedColumns) -> UnitKeys:
    """Arms with different labels are different things, whatever the option `unit` names."""
    roles, table = checks.roles, checks.chunk.table
    unit = key_of(table, roles.unit, rows.id_key) if roles.group else rows.fold_key
    if (arms := roles.experiments) and arms.control_column:
        unit = combine([unit, label_hashes(table[arms.control_column])])
    if (is_blank := np.all([_is_blank(table[name]) for name in roles.unit], axis=0)).any():
        checks.note_oddity(is_blank, roles.unit[0], BLANK_UNIT)
        unit = np.where(is_blank, mix(~rows.id_key), unit)
    return UnitKeys(unit, rows.fold_key if roles.group else None, times)


def _planned_shares(checks: CheckedColumns) -> Floats | None:
    if "allocation" not in checks.given:
        return None
    shares = checks.non_negative("allocation", "Shares")
    of_control = checks.roles.control_measurements
    if of_control and "allocation" not in of_control:
        rule = "A control has what its arms leave of 1, unless 'control' names its 'allocation'."
        checks.forbid(shares >= 1, "allocation", "excessive value", rule)
    return shares


def _assigned(checks: CheckedColumns, shares: Floats | None) -> Assigned | None:
    if not (option := next((name for name in SIZES if name in checks.given), None)):
        return None
    dispersion = checks.numbers("dispersion") if "dispersion" in checks.given else None
    return Assigned(np.where(checks.bad, np.nan, checks.numbers(option)), shares, dispersion)


def _controls_beside(
    rows: ParsedRows, checks: CheckedColumns
) -> tuple[Estimates | None, Assigned | None]:
    """A bad value in a control's columns is reported, but does not spoil the arm's own row."""
    if not (given := checks.roles.control_measurements):
        return None, None
    of_control = CheckedColumns(checks.chunk, checks.roles)
    of_control.given, of_control.metrics = given, checks.metrics
    estimate, dispersion, ancillary = rows.noise.read(of_control)
    estimate = np.where(of_control.bad, np.nan, estimate)
    assigned = _assigned(of_control, _planned_shares(of_control))
    checks.problems += of_control.problems
    status = statuses(estimate, dispersion)
    return Estimates(estimate, dispersion, ancillary, status, rows.noise), assigned


def _experiments(rows: ParsedRows, checks: CheckedColumns) -> Hashes:
    """Each row's experiment: where arms compete its group, and otherwise its id."""
    roles, table = checks.roles, checks.chunk.table
    if not roles.ranks_arms:
        return rows.id_key
    is_blank = np.array([_is_blank(table[name]) for name in roles.group])
    has_no_group = is_blank.all(axis=0)
    for name, in_column in zip(roles.group, is_blank, strict=True):
        checks.note_oddity(in_column & ~has_no_group, name, PARTLY_BLANK_GROUP)
    groups = key_of(table, roles.group, rows.id_key) if roles.units else rows.fold_key
    if not has_no_group.any():
        return groups
    # A row without a group stands alone. Its id is hashed again, or id 7 would join group 7.
    return np.where(has_no_group, mix(~rows.id_key), groups)


def _is_blank(column: pa.ChunkedArray) -> Mask:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    is_blank = column.is_null(nan_is_null=True)
    if is_string(column.type):
        is_blank = pc.or_kleene(is_blank, pc.equal(pc.utf8_trim_whitespace(column), ""))
    return np.asarray(is_blank.to_numpy())


def refuse_many_metrics(count: int, column: str | None) -> None:
    if count > MAX_METRICS:
        raise InputError(
            f"Column {column!r} names more than {MAX_METRICS:,} metrics, which is the limit. If "
            "its values are in like units, give it as a covariate instead."
        )


def label_hashes(column: pa.ChunkedArray) -> Hashes:
    """Metrics and arms have few values, so each is hashed once."""
    is_plain = is_string(column.type) or pa.types.is_integer(column.type)
    return level_hashes(column.dictionary_encode() if is_plain else column)


def _metric_names(column: pa.ChunkedArray, hashes: Hashes, name: str) -> dict[int, str]:
    found, codes = distinct(hashes)
    refuse_many_metrics(len(found), name)
    examples = examples_of(codes, len(found))
    try:
        texts = canonical_texts(column.take(examples).combine_chunks())
    except pa.ArrowInvalid:
        raise InputError(f"Column {name!r} must name each metric, but is not text.") from None
    return {
        key: NO_METRIC if key == MISSING else unicodedata.normalize("NFC", text)
        for key, text in zip(found.tolist(), texts, strict=True)
    }


def _is_control(checks: CheckedColumns, roles: ExperimentRoles | None) -> Mask:
    if roles is None or roles.control_column is None:
        return np.zeros(len(checks.bad), bool)
    column, value = checks.chunk.table[roles.control_column], roles.control_value
    if value is not None:
        value = value.lower() if pa.types.is_boolean(column.type) else value
        return np.asarray(label_hashes(column) == text_hash(value))
    if is_text(column.type):
        text = pc.utf8_lower(pc.utf8_trim_whitespace(column.cast(pa.large_string()))).fill_null("")
        is_true, is_false = (
            pc.is_in(text, pa.array(w, text.type)).to_numpy() for w in (TRUE, FALSE)
        )
    else:
        numbers, _ = to_numbers(column)
        is_true, is_false = numbers == 1, (numbers == 0) | np.isnan(numbers)
    rule = f"It must be true or false. To name the control, give {roles.control_column}=VALUE."
    checks.reject(~is_true & ~is_false, roles.control_column, "other value", rule)
    return np.asarray(is_true)
