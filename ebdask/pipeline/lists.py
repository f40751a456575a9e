"""The passes that find a table's tags and embeddings, before its rows are checked."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from ebdask.base.arrays import merge_by_key
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError, counted
from ebdask.io.read.source import PARTITION_CELLS, Source, cut_up, rows_of
from ebdask.model.prepare.expansions import (
    COUNTED_TAGS,
    Expansion,
    ListSurvey,
    count_tags,
    expand,
    expanded_schema,
    merge_counts,
)
from ebdask.model.prepare.lists import is_abridged, is_list
from ebdask.model.prepare.roles import Roles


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
