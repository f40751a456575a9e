"""One schema for files or partitions whose column names and types have drifted."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress

import pyarrow as pa

from ebdask.base.arrow.types import as_viewless, viewless
from ebdask.base.errors import InputError, counted
from ebdask.engine.partitions import Partitions
from ebdask.io.read.files import InputFile
from ebdask.io.read.source import Wanted

#: Holds both int64 and uint64.
WIDE_INTEGER = pa.decimal128(20, 0)
Header = tuple[str, ...]


def unify(schemas: Mapping[str, pa.Schema], columns: Sequence[str]) -> pa.Schema:
    """The narrowest types that hold `columns` in every named schema."""
    first_with: dict[str, dict[pa.DataType, str]] = {column: {} for column in columns}
    for origin, schema in schemas.items():
        for field in schema:
            if field.name in first_with:
                first_with[field.name].setdefault(field.type, origin)
    return pa.schema([(column, common_type(column, first_with[column])) for column in columns])


def unify_tables(
    tables: Partitions[pa.Table], origins: Sequence[str], columns: Sequence[str]
) -> tuple[pa.Schema, list[int]]:
    """The common schema, and each table's rows. An empty table has no say in the types."""
    schemas, sizes = zip(*tables.map(_shape).collect(), strict=True)
    filled = {name: s for name, s, rows in zip(origins, schemas, sizes, strict=True) if rows}
    return unify(filled or {origins[0]: schemas[0]}, columns), list(sizes)


def struct_types(schemas: Mapping[str, pa.Schema]) -> dict[str, pa.DataType]:
    """Each struct with all its fields. One that fits no single type is refused if it is used."""
    only = {
        origin: pa.schema([field for field in schema if pa.types.is_struct(field.type)])
        for origin, schema in schemas.items()
    }
    structs = {}
    for name in sorted({name for schema in only.values() for name in schema.names}):
        with suppress(InputError):
            [structs[name]] = unify(only, [name]).types
    return structs


def common_type(column: str, first_with: Mapping[pa.DataType, str]) -> pa.DataType:
    """The type that holds all the given ones, each listed with the first piece that has it."""
    typed = {viewless(kind): origin for kind, origin in first_with.items() if kind != pa.null()}
    if len(typed) < 2:
        return next(iter(typed), pa.null())
    kinds = [_plain(kind) for kind in typed]
    if all(map(pa.types.is_integer, kinds)) and pa.uint64() in kinds:
        return WIDE_INTEGER if any(map(pa.types.is_signed_integer, kinds)) else pa.uint64()
    if any(map(pa.types.is_decimal, kinds)):
        kinds = [WIDE_INTEGER if pa.types.is_integer(kind) else kind for kind in kinds]
    if any(map(pa.types.is_timestamp, kinds)):
        kinds = [pa.timestamp("s") if pa.types.is_date(kind) else kind for kind in kinds]
    if len({getattr(kind, "tz", None) for kind in kinds} - {None}) > 1:
        kinds = [pa.timestamp(k.unit, "UTC") if getattr(k, "tz", None) else k for k in kinds]
    try:
        candidates = [pa.schema([(column, kind)]) for kind in kinds]
        common = pa.unify_schemas(candidates, promote_options="permissive").field(0).type
    except pa.ArrowException:
        found = " but ".join(f"{kind} in {origin}" for kind, origin in typed.items())
        raise InputError(f"Column {column!r} is {found}. Give it one type.") from None
    return pa.float64() if pa.types.is_floating(common) else common


def conform(
    table: pa.Table, schema: pa.Schema, origin: str = "a partition", labels: Collection[str] = ()
) -> pa.Table:
    """`table` in the given schema, with nulls for any column that it lacks.

    Integers may round on becoming floats, unless they are `labels`.
    """
    if len(table) == 0:
        return schema.empty_table()
    found = dict(zip(table.column_names, table.columns, strict=True))
    columns = []
    for field in schema:
        column = found.get(field.name)
        if column is not None and column.type == field.type:
            columns.append(column)
        elif column is None or column.null_count == len(column):
            columns.append(pa.nulls(len(table), field.type))
        else:
            columns.append(_cast(column, field, origin, field.name in labels))
    return pa.table(columns, schema=schema)


def _cast(column: pa.ChunkedArray, field: pa.Field, origin: str, is_label: bool) -> pa.ChunkedArray:
    try:
        return as_viewless(column).cast(
            field.type, safe=is_label or not pa.types.is_floating(field.type)
        )
    except pa.ArrowException:
        raise InputError(
            f"Column {field.name!r} is {column.type} in {origin}, with values that do not fit the "
            f"{field.type} that it is elsewhere. Give it one type."
        ) from None


def _shape(table: pa.Table) -> tuple[pa.Schema, int]:
    return table.schema, len(table)


def _plain(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


class Headers:
    """Every file's column names, with one spelling for each column."""

    def __init__(self, headers: Iterable[tuple[InputFile, Header]]) -> None:
        self._files: dict[Header, list[InputFile]] = {}
        for file, header in headers:
            self._files.setdefault(header, []).append(file)
        self._respelled = _respell(list(self._files))
        #: The columns stored within the files, as opposed to in folder names.
        self.stored = list(dict.fromkeys(n for names in self._respelled.values() for n in names))

    def positions(self, header: Header, columns: Sequence[str]) -> dict[str, int]:
        """Where those of `columns` that it has are, in a file with this header."""
        places = {name: place for place, name in enumerate(self._respelled[header])}
        return {name: places[name] for name in columns if name in places}

    def check(self, wanted: Wanted, *, may_lack_numbers: bool = False) -> list[str]:
        """Refuse repeated or absent columns that matter; return notes on the rest."""
        notes = []
        for column in wanted.columns:
            lacking = []
            for header, files in self._files.items():
                count = self._respelled[header].count(column)
                if count > 1:
                    raise InputError(
                        f"File {files[0].name} has {count} columns named {column!r}. "
                        "Rename all but one."
                    )
                if count == 0:
                    lacking += [file.name for file in files if column not in file.hive_values]
            if not lacking:
                continue
            found = (
                f"Column {column!r} is absent from {counted(len(lacking), 'file')} "
                f"(first: {lacking[0]})"
            )
            if column in wanted.numeric and not may_lack_numbers:
                raise InputError(f"{found}. Add it there, or leave those files out with a glob.")
            notes.append(f"{found}, and is missing in those rows.")
        return notes


def _respell(headers: Sequence[Header]) -> dict[Header, Header]:
    """Names take their first spelling, unless some file tells two spellings apart."""
    first: dict[str, str] = {}
    told_apart = set()
    for header in headers:
        own: dict[str, str] = {}
        for name in header:
            first.setdefault(folded(name), name)
            if own.setdefault(folded(name), name) != name:
                told_apart.add(folded(name))
    return {
        header: tuple(n if folded(n) in told_apart else first[folded(n)] for n in header)
        for header in headers
    }


def folded(name: str) -> str:
    return name.strip().casefold()
