"""Parquet files and lakes, whose footers together give the schema."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache, partial
from itertools import groupby

import pyarrow as pa

from ebdask.engine.executor import Engine
from ebdask.io.read.drift import Header, Headers, folded
from ebdask.io.read.files import FileList
from ebdask.io.read.hive import folder_bounds
from ebdask.io.read.parquet.column_types import Stored, lake_type
from ebdask.io.read.parquet.first_look import first_look
from ebdask.io.read.parquet.footers import FileSchema, Footer
from ebdask.io.read.parquet.reading import Recipe
from ebdask.io.read.parquet.spans import FilePlan, Reading, plan_reading
from ebdask.io.read.schemas import common_type, struct_types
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
