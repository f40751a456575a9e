"""Option `latest`: of the looks at one experiment, only the last is input."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats, Hashes, Mask
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError, counted
from ebdask.io.read.source import Dataset, Source, Wanted
from ebdask.model.hashing import combine, hash_column
from ebdask.model.prepare.roles import Roles, find_column

#: Sorted keys, and the time of each one's last look. It grows with the ids, 16 bytes for each.
LastLooks = tuple[Hashes, Floats]
TEXT_READINGS = (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC"))


def load_latest(dataset: Dataset, roles: Roles, latest: str | None) -> Source:
    """The roles' columns, in every row or else in the last looks."""
    wanted = _wanted(roles, dataset.columns)
    if latest is None:
        return dataset.load(wanted)
    time = find_column(latest, dataset.columns)
    if not roles.id or time in roles.keys:
        raise InputError(
            f"Option 'latest' needs an 'id' that names what was looked at, without {time!r}."
        )
    if time in roles.outcomes:
        raise InputError(f"Option 'latest' takes a time. The highest {time!r} would be biased.")
    source = dataset.load(replace(wanted, columns=tuple(dict.fromkeys([*wanted.columns, time]))))
    roles = replace(roles, covariates=()).typed(source.schema)
    last = source.chunks.reduce(_last_looks, _merge, roles, time)
    if roles.experiments and roles.experiments.control_column:
        _refuse_uneven_ends(source, roles, time, last)
    chosen = source.only(wanted.columns, _is_last, roles, time, last)
    note = f"Option 'latest' left out {counted(source.rows - chosen.rows, 'earlier look')}."
    return replace(chosen, notes=(*source.notes, note))


def _refuse_uneven_ends(source: Source, roles: Roles, time: str, last: LastLooks) -> None:
    """An arm's totals compare with its control's only over the same days."""
    assert roles.experiments is not None
    whole = replace(
        roles, id=roles.group, experiments=replace(roles.experiments, control_column=None)
    )
    ends = source.chunks.reduce(_last_looks, _merge, whole, time)
    if early := sum(source.chunks.map(_count_early_ends, roles, whole, time, last, ends).collect()):
        raise InputError(
            f"The last {time!r} is earlier than its experiment's in {counted(early, 'row')}, so "
            "arms and controls would be compared over different times. Use 'where' to choose a "
            "time that all reached, or to leave those arms out."
        )


def _count_early_ends(
    chunk: Chunk, roles: Roles, whole: Roles, time: str, last: LastLooks, ends: LastLooks
) -> int:
    return int((_is_last(chunk, roles, time, last) & ~_is_last(chunk, whole, time, ends)).sum())


def _looks(chunk: Chunk, roles: Roles, time: str) -> LastLooks:
    """Each row's key and time. A row without a time comes before all others."""
    times = _times(chunk.table[time], time)
    keys = combine([hash_column(chunk.table[name]) for name in dict.fromkeys(roles.keys)])
    return keys, np.where(np.isnan(times), -np.inf, times)


def _last_looks(chunk: Chunk, roles: Roles, time: str) -> LastLooks:
    return _merge([_looks(chunk, roles, time)])


def _merge(parts: Sequence[LastLooks]) -> LastLooks:
    keys, places = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    last = np.full(len(keys), -np.inf)
    np.maximum.at(last, places, np.concatenate([times for _, times in parts]))
    return keys, last


def _is_last(chunk: Chunk, roles: Roles, time: str, last: LastLooks) -> Mask:
    keys, times = _looks(chunk, roles, time)
    # Rows without an id need not be looks at the same thing, so all stay, and are refused later.
    lacks_id = [chunk.table[name].is_null().to_numpy(zero_copy_only=False) for name in roles.id]
    return np.asarray((times == last[1][np.searchsorted(last[0], keys)]) | np.any(lacks_id, axis=0))


def _times(column: pa.ChunkedArray, name: str) -> Floats:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    readings = TEXT_READINGS if is_text(column.type) else (column.type,)
    for kind in readings:
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return to_numbers(column.cast(kind))[0].astype(np.float64)
    raise InputError(
        f"Option 'latest' needs numbers, dates or times, such as 2026-01-31, in column {name!r}."
    )


def _wanted(roles: Roles, available: Collection[str]) -> Wanted:
    lists = [expansion.column for expansion in roles.expansions]
    return Wanted(
        columns=tuple(name for name in roles.columns if name in available),
        labels=frozenset((*roles.keys, *roles.levels, *lists)) - set(roles.measured),
        numeric=frozenset(roles.measured),
        ids=frozenset(roles.id),
        groups=frozenset(roles.group),
        copied=frozenset(roles.keep) - set(roles.owners.values()),
    )
