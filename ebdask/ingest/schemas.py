"""One schema for pieces whose schemas have drifted."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from ebdask.errors import InputError


def unify(schemas: Mapping[str, pa.Schema], columns: Sequence[str]) -> pa.Schema:
    """The narrowest types that hold `columns` in every named schema."""
    fields = []
    for column in columns:
        first_with: dict[pa.DataType, str] = {}
        for origin, schema in schemas.items():
            if column in schema.names:
                first_with.setdefault(schema.field(column).type, origin)
        fields.append(pa.field(column, _common_type(column, first_with)))
    return pa.schema(fields)


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """`table` in the given schema, with nulls for any column that it lacks."""
    if len(table) == 0:
        return schema.empty_table()
    columns = [
        table[field.name].cast(field.type)
        if field.name in table.column_names
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return pa.table(columns, schema=schema)


def _common_type(column: str, first_with: dict[pa.DataType, str]) -> pa.DataType:
    if len(first_with) == 1:
        return next(iter(first_with))
    plain = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in first_with]
    try:
        candidates = [pa.schema([(column, kind)]) for kind in plain]
        return pa.unify_schemas(candidates, promote_options="permissive").field(0).type
    except pa.ArrowException:
        found = " but ".join(f"{kind} in {origin}" for kind, origin in first_with.items())
        raise InputError(f"Column {column!r} is {found}. Give it one type.") from None
