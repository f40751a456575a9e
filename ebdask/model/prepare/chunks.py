"""A partition of a table with arms or metrics: each row's metric, and its control."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Hashes, Mask, Sized, distinct
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.types import is_string, is_text
from ebdask.base.errors import InputError
from ebdask.model.hashing import MISSING, canonical_texts, mix
from ebdask.model.noise.protocol import Estimates, Oddity, statuses
from ebdask.model.prepare.level_text import level_hashes, some_spellings, text_hash
from ebdask.model.prepare.parsing import (
    CheckedColumns,
    ParsedRows,
    Problem,
    carried_by,
    parse_checked,
)
from ebdask.model.prepare.roles import ExperimentRoles, Roles
from ebdask.model.prepare.values import to_numbers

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


@dataclass(frozen=True)
class ExperimentChunk(Sized):
    """All that is needed of a partition, so that the input is read once."""

    rows: ParsedRows
    experiment: Hashes
    #: 0 for every row of a table without metrics.
    metric: Hashes
    is_control: Mask
    #: Each row's control, if the table gives it beside the arm.
    controls: Estimates | None
    carried: pa.Table
    #: By hash.
    metric_names: dict[int, str]
    problems: list[Problem]
    spellings: list[frozenset[str]]


def parse_experiments(
    chunk: Chunk, roles: Roles, known_levels: Mapping[str, Hashes] | None = None
) -> ExperimentChunk:
    assert roles.experiments is not None
    checks, table = CheckedColumns(chunk, roles), chunk.table
    metric, names = np.zeros(len(table), np.uint64), {0: ""}
    if roles.metric is not None:
        metric = checks.metrics = _label_hashes(table[roles.metric])
        checks.reject(metric == MISSING, roles.metric, "missing value", "Every row needs a metric.")
        names = _metric_names(table[roles.metric], metric, roles.metric)
    is_control = _is_control(checks, roles.experiments)
    rows, controls = parse_checked(checks, known_levels), None
    if given := roles.control_measurements:
        of_control = CheckedColumns(chunk, roles)
        of_control.given, of_control.metrics = given, checks.metrics
        estimate, dispersion, ancillary = rows.noise.parse(of_control)
        estimate = np.where(of_control.bad, np.nan, estimate)
        status = statuses(estimate, dispersion)
        controls = Estimates(estimate, dispersion, ancillary, status, rows.noise)
        checks.problems += of_control.problems
    spellings = [some_spellings(table[name]) for name in roles.levels]
    carried = carried_by(chunk, roles)
    experiment = _experiments(rows, checks)
    return ExperimentChunk(
        rows, experiment, metric, is_control, controls, carried, names, checks.problems, spellings
    )


def _experiments(rows: ParsedRows, checks: CheckedColumns) -> Hashes:
    """Each row's experiment: with arms its group, and otherwise its id."""
    roles, table = checks.roles, checks.chunk.table
    if not (roles.has_arms and roles.group):
        return rows.id_key
    is_blank = np.array([_is_blank(table[name]) for name in roles.group])
    has_no_group = is_blank.all(axis=0)
    for name, in_column in zip(roles.group, is_blank, strict=True):
        checks.note_oddity(in_column & ~has_no_group, name, PARTLY_BLANK_GROUP)
    if not has_no_group.any():
        return rows.fold_key
    # A row without a group stands alone. Its id is hashed again, or id 7 would join group 7.
    return np.where(has_no_group, mix(~rows.id_key), rows.fold_key)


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


def _label_hashes(column: pa.ChunkedArray) -> Hashes:
    """Metrics and arms have few values, so each is hashed once."""
    is_plain = is_string(column.type) or pa.types.is_integer(column.type)
    return level_hashes(column.dictionary_encode() if is_plain else column)


def _metric_names(column: pa.ChunkedArray, hashes: Hashes, name: str) -> dict[int, str]:
    found, codes = distinct(hashes)
    refuse_many_metrics(len(found), name)
    examples = np.empty(len(found), np.int64)
    examples[codes] = np.arange(len(codes))
    try:
        texts = canonical_texts(column.take(examples).combine_chunks())
    except pa.ArrowInvalid:
        raise InputError(f"Column {name!r} must name each metric, but is not text.") from None
    return {
        key: NO_METRIC if key == MISSING else unicodedata.normalize("NFC", text)
        for key, text in zip(found.tolist(), texts, strict=True)
    }


def _is_control(checks: CheckedColumns, roles: ExperimentRoles) -> Mask:
    if roles.control_column is None:
        return np.zeros(len(checks.bad), bool)
    column, value = checks.chunk.table[roles.control_column], roles.control_value
    if value is not None:
        value = value.lower() if pa.types.is_boolean(column.type) else value
        return np.asarray(_label_hashes(column) == text_hash(value))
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
