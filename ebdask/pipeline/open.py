"""Open a table: match its columns to their roles, keep the `latest` looks, and expand lists."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats, Hashes, Mask, merge_by_key
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError, counted
from ebdask.engine.executor import Engine
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import PARTITION_CELLS, Dataset, Source, Wanted, cut_up, rows_of
from ebdask.model.hashing import combine, hash_column
from ebdask.model.prepare.expansions import (
    COUNTED_TAGS,
    Expansion,
    ListSurvey,
    count_tags,
    expand,
    expanded_schema,
    is_abridged,
    is_list,
    merge_counts,
)
from ebdask.model.prepare.roles import Roles, find_column, resolve_roles, roles_in_new_table
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions

#: Sorted keys, and the time of each one's last look. It grows with the ids, 16 bytes for each.
LastLooks = tuple[Hashes, Floats]
TEXT_READINGS = (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC"))


def open_to_fit(data: Input, options: Options, engine: Engine) -> tuple[Source, Roles]:
    dataset = open_dataset(data, options, engine, options.named_columns)
    roles = resolve_roles(options, dataset.columns, dataset.structs)
    if options.has_own_regressor and not roles.covariates:
        raise InputError("A regressor needs covariates. Name some, or use learner 'mean'.")
    source, roles = find_lists(load_latest(dataset, roles, options.latest), roles)
    source = with_lists_expanded(source, roles.expansions)
    return source, roles.typed(source.schema)


def open_to_score(
    data: Input, fitted: Roles, readings: Sequence[ReadOptions], engine: Engine
) -> tuple[Source, Roles, ReadOptions]:
    """By the first of the readings that finds the fit's columns. Lists are not yet expanded."""

    def opened(options: ReadOptions) -> tuple[Source, Roles, ReadOptions]:
        dataset = open_dataset(data, options, engine, fitted.columns)
        roles = roles_in_new_table(fitted, dataset.columns)
        source = load_latest(dataset, roles, options.latest)
        roles.typed(expanded_schema(source.schema, roles.expansions))
        return source, roles, options

    for options in readings[:-1]:
        with suppress(InputError):
            return opened(options)
    return opened(readings[-1])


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
    # Rows without an id are no looks at one thing. They stay, to be refused.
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


def find_lists(source: Source, roles: Roles) -> tuple[Source, Roles]:
    """The roles with each such covariate expanded, and the source with notes on them."""
    named = {expansion.column for expansion in roles.expansions}
    columns = [
        name
        for name in roles.numbers
        if name in named or name in source.bracketed or is_list(source.schema.field(name).type)
    ]
    if not columns:
        return source, roles
    surveys = source.chunks.reduce(_survey, partial(merge_by_key, merge=ListSurvey.merge), columns)
    lengths = {n: None if n in named else surveys[n].embedding_length(n) for n in columns}
    found = {name: Expansion.of_embedding(name, size) for name, size in lengths.items() if size}
    notes = [
        f"Covariate {n!r} is an embedding of {counted(len(e.names), 'number')}."
        for n, e in found.items()
    ]
    if separators := {name: surveys[name].separator for name in columns if name not in found}:
        for name, counts in _tag_counts(source, separators).items():
            found[name] = Expansion.of_tags(name, counts, separators[name])
            notes.append(_note_on_tags(found[name], counts))
    roles = roles.expanded([found[name] for name in columns], source.schema.names)
    return replace(source, notes=(*source.notes, *notes)), roles


def with_lists_expanded(source: Source, expansions: Sequence[Expansion]) -> Source:
    if not expansions:
        return source
    schema = expanded_schema(source.schema, expansions)
    chunks, most = source.chunks, max(PARTITION_CELLS // len(schema), 1)
    if source.rows > 3 * most and max(sizes := chunks.map(rows_of).collect()) > 3 * most:
        # Expanded, these partitions would be too large.
        chunks = cut_up(chunks, sizes, most)
    return replace(source, schema=schema, chunks=chunks.map(expand, expansions))


def unmet_tags(source: Source, expansions: Sequence[Expansion]) -> Iterator[str]:
    """For a scoring: a sentence on each column whose tags are mostly not the fit's."""
    tagged = {e.column: e for e in expansions if e.separator and e.tags}
    if not tagged:
        return
    separators = {name: str(expansion.separator) for name, expansion in tagged.items()}
    for name, counts in _tag_counts(source, separators).items():
        known = set(tagged[name].tags)
        unmet = Counter({tag: count for tag, count in counts.items() if tag not in known})
        if 2 * unmet.total() > counts.total():
            yield (
                f"The fit does not use {unmet.total() / counts.total():.0%} of the tags in column "
                f"{name!r}, such as {unmet.most_common(1)[0][0]!r:.60}. Check their spelling, and "
                f"that {separators[name]!r} separates them in text."
            )


def _survey(chunk: Chunk, columns: Sequence[str]) -> dict[str, ListSurvey]:
    if abridged := [name for name in columns if is_abridged(chunk.table[name])]:
        raise InputError(
            f"The lists in column {abridged[0]!r} were cut short with '...' when they were "
            "written. Write the table as Parquet."
        )
    return {name: ListSurvey.of(chunk.table[name]) for name in columns}


def _tag_counts(source: Source, separators: Mapping[str, str]) -> dict[str, Counter[str]]:
    return source.chunks.reduce(_count, partial(merge_by_key, merge=merge_counts), separators)


def _count(chunk: Chunk, separators: Mapping[str, str]) -> dict[str, Counter[str]]:
    return {n: merge_counts([count_tags(chunk.table[n], mark)]) for n, mark in separators.items()}


def _note_on_tags(expansion: Expansion, counts: Counter[str]) -> str:
    found = "at least " * (len(counts) == COUNTED_TAGS) + counted(len(counts), "tag")
    example = "".join(f", such as {tag!r:.60}" for tag, _ in counts.most_common(1))
    note, used = f"Covariate {expansion.column!r} has {found}{example}.", len(expansion.tags)
    if not used:
        return f"{note} None recurs, so it is not used."
    return note if used == len(counts) else f"{note} The {used:,} commonest that recur are used."
