"""Prepare a table with units: its times as numbers, and the columns that fix its folds."""

from dataclasses import replace

import numpy as np

from ebdask.base.arrays import Hashes, distinct
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.types import is_text
from ebdask.base.errors import InputError
from ebdask.base.times.numbers import order_of_dates, survey_times, with_times
from ebdask.engine.shuffle import by_bucket, shuffle
from ebdask.io.read.source import Source
from ebdask.model.hashing import combine, hash_column
from ebdask.model.prepare.roles import Roles


def with_times_read(source: Source, roles: Roles, date_order: str | None) -> Source:
    if roles.units is None or (column := roles.units.time) is None:
        return source
    surveys = []
    if is_text(source.schema.field(column).type):
        surveys = source.chunks.map(survey_times, column, date_order).collect()
    order = order_of_dates(surveys, column, date_order)
    return replace(source, chunks=source.chunks.map(with_times, column, order))


def with_fold_columns(source: Source, roles: Roles) -> Roles:
    """A fold must hold whole units and whole groups, so it follows columns that hold both."""
    if (units := roles.units) is None or units.fold_by:
        return roles
    size = len(source.chunks)
    for inner, outer in ((units.columns, roles.group), (roles.group, units.columns)):
        pairs = shuffle(source.chunks.map(_pairs, inner, outer, size), size)
        if all(pairs.map(_is_nested).collect()):
            return replace(roles, units=replace(units, fold_by=outer))
    raise InputError(
        "Some units are split over groups, and some groups over units, so no fold can hold all the "
        "rows of each. If a column holds both, as a test holds its arms and its segments, name it "
        "in both 'unit' and 'group'. Otherwise leave one of them out."
    )


def _pairs(
    chunk: Chunk, inner: tuple[str, ...], outer: tuple[str, ...], buckets: int
) -> dict[int, Hashes]:
    """The distinct pairs of keys, down axis 0, by the bucket of the inner one."""
    keys = [combine([hash_column(chunk.table[n]) for n in names]) for names in (inner, outer)]
    known, code = distinct(combine(keys))
    pairs = np.empty((2, len(known)), np.uint64)
    pairs[:, code] = keys
    return {bucket: pairs[:, some] for bucket, some in by_bucket(pairs[0], buckets)}


def _is_nested(pieces: dict[int, Hashes]) -> bool:
    inner, outer = np.hstack([np.empty((2, 0), np.uint64), *pieces.values()])
    return len(distinct(inner)[0]) == len(distinct(combine([inner, outer]))[0])
