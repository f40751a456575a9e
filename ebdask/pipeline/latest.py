"""Option `latest`: of the looks at one experiment, only the last is input."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats, Hashes, Mask
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError, counted
from ebdask.base.times.periods import MOST_PERIODS, SPELLINGS, order_of_periods
from ebdask.io.read.source import Dataset, Source, Wanted
from ebdask.model.hashing import combine, hash_column
from ebdask.model.prepare.column_names import find_column
from ebdask.model.prepare.roles import Roles

#: Sorted keys, and the time of each one's last look. It grows with the ids, 16 bytes for each.
LastLooks = tuple[Hashes, Floats]
TEXT_READINGS = (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC"))


class Clock(NamedTuple):
    column: str
    #: If its values are months, weeks or quarters: a number for each, in the order of time.
    periods: dict[str, int] | None


def load_latest(dataset: Dataset, roles: Roles, latest: str | None) -> Source:
    """The roles' columns, in every row or else in the last looks."""
    wanted = _wanted(roles, dataset.columns)
    if latest is None:
        return dataset.load(wanted)
    name = find_column(latest, dataset.columns)
    if not roles.id or name in roles.keys:
        raise InputError(
            f"Option 'latest' needs an 'id' that names what was looked at, without {name!r}."
        )
    if name in roles.outcomes:
        raise InputError(f"Option 'latest' takes a time. The highest {name!r} would be biased.")
    with_time = replace(wanted, columns=tuple(dict.fromkeys([*wanted.columns, name])))
    source, time = _with_clock(dataset, with_time, name)
    roles = replace(roles, covariates=()).typed(source.schema)
    last = source.chunks.reduce(_last_looks, _merge, roles, time)
    if roles.experiments and roles.experiments.control_column:
        _refuse_uneven_ends(source, roles, time, last)
    chosen = source.only(wanted.columns, _is_last, roles, time, last)
    note = f"Option 'latest' left out {counted(source.rows - chosen.rows, 'earlier look')}."
    return replace(chosen, notes=(*source.notes, note))


def _with_clock(dataset: Dataset, wanted: Wanted, column: str) -> tuple[Source, Clock]:
    source = dataset.load(wanted)
    texts = source.chunks.reduce(_possible_periods, _merge_periods, column)
    were_numbers = pa.types.is_floating(source.schema.field(column).type)
    if texts and were_numbers:
        # A text file's 2026.10 was read as 2026.1, so it is read again as it was written.
        written = dataset.load(replace(wanted, labels=wanted.labels | {column}))
        if is_text(written.schema.field(column).type):
            texts = written.chunks.reduce(_possible_periods, _merge_periods, column)
            periods = order_of_periods(texts or (), column, were_numbers=False)
            return written if periods else source, Clock(column, periods)
    return source, Clock(column, order_of_periods(texts or (), column, were_numbers))


def _possible_periods(chunk: Chunk, column: str) -> frozenset[str] | None:
    """The distinct values as text, or None if they cannot be periods."""
    kind = chunk.table[column].type
    if not (is_text(kind) or pa.types.is_floating(kind)):
        return None
    if len(values := pc.unique(chunk.table[column]).drop_null()) > MOST_PERIODS:
        return None
    texts = frozenset(map(_as_period, values.to_pylist())) - {"nan", ""}
    return texts if all(any(s.fullmatch(t.strip()) for s in SPELLINGS) for t in texts) else None


def _as_period(value: str | float) -> str:
    """As a number, 01.2020 has lost its last digit."""
    if isinstance(value, str):
        return value
    return f"{value:.4f}" if value < 100 and round(value, 4) == value else str(value)


def _merge_periods(parts: Sequence[frozenset[str] | None]) -> frozenset[str] | None:
    return None if None in parts else frozenset().union(*filter(None, parts))


def _refuse_uneven_ends(source: Source, roles: Roles, time: Clock, last: LastLooks) -> None:
    """An arm's totals compare with its control's only over the same days."""
    assert roles.experiments is not None
    whole = replace(
        roles,
        id=roles.group,
        units=None,
        experiments=replace(roles.experiments, control_column=None),
    )
    ends = source.chunks.reduce(_last_looks, _merge, whole, time)
    if early := sum(source.chunks.map(_count_early_ends, roles, whole, time, last, ends).collect()):
        raise InputError(
            f"The last {time.column!r} is earlier than its experiment's in "
            f"{counted(early, 'row')}, so arms and controls would be compared over different "
            "times. Use 'where' to choose a time that all reached, or to leave those arms out."
        )


def _count_early_ends(
    chunk: Chunk, roles: Roles, whole: Roles, time: Clock, last: LastLooks, ends: LastLooks
) -> int:
    return int((_is_last(chunk, roles, time, last) & ~_is_last(chunk, whole, time, ends)).sum())


def _looks(chunk: Chunk, roles: Roles, time: Clock) -> LastLooks:
    """Each row's key and time. A row without a time comes before all others."""
    times = _times(chunk.table[time.column], time)
    keys = combine([hash_column(chunk.table[name]) for name in dict.fromkeys(roles.keys)])
    return keys, np.where(np.isnan(times), -np.inf, times)


def _last_looks(chunk: Chunk, roles: Roles, time: Clock) -> LastLooks:
    return _merge([_looks(chunk, roles, time)])


def _merge(parts: Sequence[LastLooks]) -> LastLooks:
    keys, places = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    last = np.full(len(keys), -np.inf)
    np.maximum.at(last, places, np.concatenate([times for _, times in parts]))
    return keys, last


def _is_last(chunk: Chunk, roles: Roles, time: Clock, last: LastLooks) -> Mask:
    keys, times = _looks(chunk, roles, time)
    # Rows without an id need not be looks at the same thing, so all stay, and are refused later.
    lacks_id = [chunk.table[name].is_null().to_numpy(zero_copy_only=False) for name in roles.id]
    return np.asarray((times == last[1][np.searchsorted(last[0], keys)]) | np.any(lacks_id, axis=0))


def _times(column: pa.ChunkedArray, clock: Clock) -> Floats:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if clock.periods:
        values = pc.unique(column)
        order = [clock.periods.get(_as_period(v or ""), np.nan) for v in values.to_pylist()]
        return np.asarray(np.array(order, float)[pc.index_in(column, values).to_numpy()])
    readings = TEXT_READINGS if is_text(column.type) else (column.type,)
    for kind in readings:
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return to_numbers(column.cast(kind))[0].astype(np.float64)
    raise InputError(
        "Option 'latest' needs numbers, dates or times, such as 2026-01-31 or 2026-09, "
        f"in column {clock.column!r}."
    )


def _wanted(roles: Roles, available: Collection[str]) -> Wanted:
    lists = [expansion.column for expansion in roles.expansions]
    return Wanted(
        columns=tuple(name for name in roles.columns if name in available),
        labels=frozenset((*roles.keys, *roles.levels, *lists)) - set(roles.measured),
        numeric=frozenset(roles.measured),
        ids=frozenset(roles.id),
        groups=frozenset((*roles.group, *roles.unit)),
        copied=frozenset(roles.keep) - set(roles.owners.values()),
    )
