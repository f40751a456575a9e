"""Open a table, and settle its columns: their roles, and what its lists expand into."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ebdask.base.arrays import merge_by_key
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError, counted
from ebdask.engine.executor import Engine
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import PARTITION_CELLS, Source, Wanted, cut_up, rows_of
from ebdask.model.prepare.assign_roles import resolve_roles, roles_in_new_table
from ebdask.model.prepare.column_names import spellings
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
from ebdask.model.prepare.roles import Roles, refuse_too_many_covariates
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.latest import load_latest
from ebdask.pipeline.units import with_fold_columns, with_times_read

#: Labels of totals are looked for in so many of the columns that have no role.
MOST_OTHER_COLUMNS = 30


def open_to_fit(data: Input, options: Options, engine: Engine) -> tuple[Source, Roles]:
    dataset = open_dataset(data, options, engine, options.named_columns)
    roles = resolve_roles(options, dataset.columns, dataset.structs)
    if options.has_own_regressor and not roles.covariates:
        raise InputError("A regressor needs covariates. Name some, or use learner 'mean'.")
    source, roles = find_lists(load_latest(dataset, roles, options.latest), roles)
    source = with_lists_expanded(source, roles.expansions)
    roles = with_fold_columns(source, roles.typed(source.schema))
    source = with_times_read(source, roles, options.date_order)
    if others := tuple(n for n in dataset.columns if n not in {*roles.columns, *dataset.structs}):
        wanted = Wanted(others[:MOST_OTHER_COLUMNS], labels=frozenset(others))
        source = replace(source, other_columns=partial(dataset.load, wanted))
    return source, roles


def open_to_score(
    data: Input, fitted: Roles, readings: Sequence[ReadOptions], latest: str | None, engine: Engine
) -> tuple[Source, Roles, ReadOptions]:
    """By the first of the readings that finds the fit's columns. Lists are not yet expanded.

    The fit's `latest` applies too, if the table has that column.
    """

    def opened(options: ReadOptions) -> tuple[Source, Roles, ReadOptions]:
        dataset = open_dataset(data, options, engine, fitted.columns)
        roles = roles_in_new_table(fitted, dataset.columns)
        inherited = latest if latest and spellings(latest, dataset.columns) else None
        source = load_latest(dataset, roles, options.latest or inherited)
        roles.refuse_nested(expanded_schema(source.schema, roles.expansions))
        return source, roles, options

    for options in readings[:-1]:
        with suppress(InputError):
            return opened(options)
    return opened(readings[-1])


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
    merge = partial(merge_by_key, merge=ListSurvey.merge)
    surveys = source.chunks.reduce(_survey, merge, columns, named)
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


def _survey(chunk: Chunk, columns: Sequence[str], of_tags: set[str]) -> dict[str, ListSurvey]:
    if abridged := [name for name in columns if is_abridged(chunk.table[name])]:
        raise InputError(
            f"The lists in column {abridged[0]!r} were cut short with '...' when they were "
            "written. Write the table as Parquet."
        )
    surveys = {name: ListSurvey.of(chunk.table[name]) for name in columns}
    # Lists with fractions can only be embeddings, so one partition can show that they are too wide.
    embeddings = (own for name, own in surveys.items() if own.has_fractions and name not in of_tags)
    refuse_too_many_covariates(sum(min(own.lengths or [0]) for own in embeddings))
    return surveys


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
