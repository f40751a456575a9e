"""Parquet files and lakes, whose footers together give the schema."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache, partial
from itertools import groupby

import pyarrow as pa
import pyarrow.compute as pc
from fsspec import AbstractFileSystem

from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.read.files import FileList, InputFile, in_batches
from ebdask.io.read.hive import folder_bounds
from ebdask.io.read.parquet.first_look import first_look
from ebdask.io.read.parquet.footers import FileSchema, Footer
from ebdask.io.read.parquet.opening import leaves_of, open_parquet
from ebdask.io.read.parquet.reading import Recipe
from ebdask.io.read.parquet.spans import FilePlan, Reading, plan_reading
from ebdask.io.read.schemas import WIDE_INTEGER, Header, Headers, common_type, folded, struct_types
from ebdask.io.read.source import Source, Wanted
from ebdask.io.read.where.terms import Term, columns_of


class ParquetDataset:
    def __init__(
        self,
        files: FileList,
        folder_types: Mapping[str, pa.DataType],
        condition: Term | None,
        expected: Collection[str],
        engine: Engine,
    ) -> None:
        """The `expected` names and patterns only spare small files a second opening."""
        self._filesystem, self._folder_types = files.filesystem, folder_types
        self._condition, self._engine = condition, engine
        tested = columns_of(condition) if condition else []
        # A condition on stored columns may spare most of the rows, so they wait for it.
        likely = (
            partial(_named, expected) if expected and set(tested) <= set(folder_types) else None
        )
        footers, self._fetched = first_look(
            files.files, files.filesystem, partial(_named, tested), likely, engine
        )
        # Writers give arbitrary columns and types to a file without rows.
        self._footers = [footer for footer in footers if sum(footer.group_rows)] or footers
        self.headers = Headers((footer.file, _header(footer)) for footer in self._footers)
        self.columns = list(dict.fromkeys([*self.headers.stored, *folder_types]))
        self._only_in_folders = {
            key: kind for key, kind in folder_types.items() if key not in self.headers.stored
        }
        self.structs = self._struct_types()

    def _struct_types(self) -> dict[str, pa.DataType]:
        first = {footer.schema: footer.file.name for footer in reversed(self._footers)}
        found = struct_types({name: schema.arrow for schema, name in reversed(first.items())})
        return {name: kind for name, kind in found.items() if name in self.columns}

    def load(self, wanted: Wanted) -> Source:
        notes = self.headers.check(wanted)
        positions = cache(lambda header: self.headers.positions(header, wanted.columns))
        plans = [self._plan(f, positions(_header(f)), wanted) for f in self._footers]
        schema = self._schema(wanted.columns, plans)
        reading = Reading(self._filesystem, schema, wanted.labels, self._condition, self._engine)
        return replace(plan_reading(plans, self._fetched, reading), notes=tuple(notes))

    def _plan(self, footer: Footer, positions: Mapping[str, int], wanted: Wanted) -> FilePlan:
        stored, ranges = footer.schema.names, list(footer.index.ranges.values())
        names, implied = {}, {}
        for column, place in positions.items():
            if place < len(stored):
                names[column] = stored[place]
            else:
                implied[column] = ranges[place - len(stored)]
        for key, text in footer.file.hive_values.items():
            if key in wanted.columns and key not in positions:
                implied[key] = pa.scalar(text or None, pa.string())
        bounds = folder_bounds(footer.file, self._only_in_folders) if self._condition else {}
        return FilePlan(footer, Recipe(names, implied), bounds=bounds)

    def _schema(self, columns: Sequence[str], plans: Sequence[FilePlan]) -> pa.Schema:
        stored: dict[str, list[Stored]] = {}
        for (schema, _), group in groupby(plans, lambda p: (p.footer.schema, p.recipe.names)):
            alike = list(group)
            files = [plan.footer.file for plan in alike]
            for column, name in alike[0].recipe.names.items():
                item = Stored(files, name, schema.arrow.field(name).type)
                stored.setdefault(column, []).append(item)
        types = dict(self._folder_types)
        for column, items in stored.items():
            types[column] = lake_type(column, items, self._filesystem, self._engine)
        implied = (item for plan in plans for item in plan.recipe.implied.items())
        for column in {column for column, value in implied if isinstance(value, range)}:
            elsewhere = {types[column]: stored[column][0].files[0].name} if column in stored else {}
            types[column] = common_type(column, {pa.int64(): "a pandas index"} | elsewhere)
        return pa.schema([(column, types[column]) for column in columns])


def _header(footer: Footer) -> Header:
    """The stored columns, and then any index that is only described."""
    names, index = footer.schema.names, footer.index
    if index.names:
        names = tuple(index.names.get(name, name) for name in names)
    return (*names, *index.ranges) if index.ranges else names


def _named(patterns: Collection[str], schema: FileSchema) -> list[str]:
    """A struct is also named by any of its fields."""
    spelled = {folded(text) for pattern in patterns for text in (pattern, pattern.split(".")[0])}
    return [
        name
        for name in schema.names
        if folded(name) in spelled or any(fnmatchcase(folded(name), text) for text in spelled)
    ]


@dataclass(frozen=True)
class Stored:
    """One column of files that share a schema, under their own name for it."""

    files: Sequence[InputFile]
    name: str
    type: pa.DataType


def lake_type(
    column: str, stored: Sequence[Stored], filesystem: AbstractFileSystem, engine: Engine
) -> pa.DataType:
    """The column's type across files. Values are read only where the footers disagree."""
    try:
        kind = _common(column, stored)
    except InputError:
        kind = None
    if kind is not None and (kind != WIDE_INTEGER or not _all_integers(stored)):
        if pa.types.is_dictionary(kind) and sum(len(item.files) for item in stored) > 1:
            # The files' levels together may be too many for the index that suits each.
            return pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
        return kind
    stored = [replace(item, files=[file]) for item in stored for file in item.files]
    batches = in_batches(stored, lambda item: item.files[0].size)
    found = Partitions.of(engine, _read_ranges, batches, filesystem).collect()
    ranges = [extremes for batch in found for extremes in batch]
    # Writers give an arbitrary type to a column without values.
    filled = [item for item, extremes in zip(stored, ranges, strict=True) if extremes]
    kind = _common(column, filled or stored[:1])
    if kind != WIDE_INTEGER or not _all_integers(filled):
        return kind
    ends = [end for extremes in ranges for end in extremes]
    return pa.int64() if max(ends) < 2**63 else pa.uint64() if min(ends) >= 0 else pa.string()


def _common(column: str, stored: Sequence[Stored]) -> pa.DataType:
    first_with: dict[pa.DataType, str] = {}
    for item in stored:
        first_with.setdefault(item.type, item.files[0].name)
    return common_type(column, first_with)


def _all_integers(stored: Sequence[Stored]) -> bool:
    return not any(pa.types.is_decimal(item.type) for item in stored)


def _read_ranges(stored: Sequence[Stored], filesystem: AbstractFileSystem) -> list[list[int]]:
    return [_range(item, filesystem) for item in stored]


def _range(item: Stored, filesystem: AbstractFileSystem) -> list[int]:
    """The least and greatest integer; [0] for other values; and nothing if all are null."""
    ends: list[int] = []
    with open_parquet(filesystem, item.files[0], streams=True) as reader:
        groups, leaves = range(reader.num_row_groups), leaves_of(reader)[item.name]
        for batch in reader.iter_batches(65_536, groups, leaves, use_threads=False):
            values = batch[item.name]
            if values.null_count == len(values):
                continue
            if not pa.types.is_integer(values.type):
                return [0]
            ends += pc.min_max(values).as_py().values()
    return [min(ends), max(ends)] if ends else []
