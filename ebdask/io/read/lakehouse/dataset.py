"""A table's version as a dataset. Its schema is the table's own, whatever its files hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress

import pyarrow as pa

from ebdask.base.arrays import Integers
from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.io.read.lakehouse.fields import TableField, id_of
from ebdask.io.read.lakehouse.snapshot import DataFile, Snapshot
from ebdask.io.read.parquet.first_look import first_look
from ebdask.io.read.parquet.footers import FileSchema, Footer
from ebdask.io.read.parquet.reading import Recipe
from ebdask.io.read.parquet.spans import NO_ROWS, FilePlan, Reading, plan_reading
from ebdask.io.read.source import Source, Wanted
from ebdask.io.read.where.pruning import may_match
from ebdask.io.read.where.terms import Term, columns_of, spelled_as


class TableDataset:
    def __init__(self, snapshot: Snapshot, condition: Term | None, engine: Engine) -> None:
        self._snapshot, self._engine = snapshot, engine
        self._fields = {field.name: field for field in snapshot.fields}
        self._types = {name: field.type for name, field in self._fields.items()}
        self.columns = list(self._fields)
        self.structs = {n: kind for n, kind in self._types.items() if pa.types.is_struct(kind)}
        self._condition = condition and spelled_as(condition, self.columns)

    def load(self, wanted: Wanted) -> Source:
        snapshot, condition, engine = self._snapshot, self._condition, self._engine
        tested = [n for n in columns_of(condition) if n in self._fields] if condition else []
        scan = snapshot.scan(tested, engine)
        files, ruled_out = list(scan.files), []
        if condition is not None:
            matches = may_match(condition, [file.bounds for file in files], self._types)
            files, ruled_out = list(compress(files, matches)), list(compress(files, ~matches))

        fields = [self._fields[name] for name in wanted.columns]
        footers, fetched = first_look(
            [each.file for each in files],
            snapshot.filesystem,
            partial(_stored_names, [self._fields[name] for name in tested]),
            partial(_stored_names, fields),
            engine,
        )
        names = cache(lambda schema: _names(fields, schema))
        plans = [
            _plan(file, footer, fields, names(footer.schema), scan.deleted)
            for file, footer in zip(files, footers, strict=True)
        ]
        schema = pa.schema([(field.name, field.type) for field in fields])
        reading = Reading(snapshot.filesystem, schema, wanted.labels, condition, engine)
        source = plan_reading(plans, fetched, reading)
        known = [file for file in ruled_out if file.rows is not None]
        excluded = sum((f.rows or 0) - len(scan.deleted.get(f.file.path, ())) for f in known)
        return replace(
            source,
            notes=(f"Read {snapshot.description}.",),
            table_version=snapshot.version,
            excluded_rows=(source.excluded_rows or 0) + excluded if condition else None,
            unopened_files=len(ruled_out) - len(known),
        )


def _stored_names(fields: Sequence[TableField], schema: FileSchema) -> list[str]:
    return list(_names(fields, schema).values())


def _names(fields: Sequence[TableField], schema: FileSchema) -> dict[str, str]:
    stored = list(schema.arrow)
    places = {field.name: field.found_in(stored) for field in fields}
    return {name: schema.names[place] for name, place in places.items() if place is not None}


def _plan(
    file: DataFile,
    footer: Footer,
    fields: Sequence[TableField],
    names: Mapping[str, str],
    deleted: Mapping[str, Integers],
) -> FilePlan:
    absent = [field for field in fields if field.name not in names]
    nameless = [field.name for field in absent if field.id is not None and not field.stored_names]
    if not names and nameless and all(id_of(field) is None for field in footer.schema.arrow):
        raise InputError(
            f"The table's file {file.file.name} has no field ids, and the table has no name "
            f"mapping, so nothing says which column is {nameless[0]!r}."
        )
    positions, rows = deleted.get(file.file.path, NO_ROWS), sum(footer.group_rows)
    if file.rows not in (None, rows) or (len(positions) and positions[-1] >= rows):
        raise InputError(
            f"The table's file {file.file.name} does not have the rows that the table records. "
            "It was changed behind the table's back."
        )
    implied = {f.name: f.scalar(file.partition_values.get(f.name, f.default)) for f in absent}
    conversions = {f.name: f.projected for f in fields if f.children and f.name in names}
    return FilePlan(footer, Recipe(names, implied, conversions), positions, file.bounds)
