"""Tables in Python's memory as Arrow tables, and Arrow tables as pandas frames."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ebdask.base.arrow.types import without_views
from ebdask.base.errors import InputError

#: Dictionaries with more keys between them are look-up tables, and no records.
MOST_FIELDS = 2_000
_NULLABLE = {
    pa.bool_(): pd.BooleanDtype(),
    **{
        pa.type_for_alias(f"{sign.lower()}int{bits}"): pd.api.types.pandas_dtype(f"{sign}Int{bits}")
        for sign in ("", "U")
        for bits in (8, 16, 32, 64)
    },
}
#: What pandas and Dask call an index that they cannot store under a name of its own.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


class MemoryTable:
    """A pandas frame, or whatever gives an Arrow stream. Only selected columns are converted."""

    def __init__(self, data: Any) -> None:
        is_pandas = isinstance(data, pd.DataFrame)
        self._data = data if is_pandas else _arrow_table(data)
        self.columns: list[str] = _names(data) if is_pandas else self._data.column_names
        self.index = data.index if is_pandas else None

    @cached_property
    def structs(self) -> dict[str, pa.DataType]:
        return _struct_types(self._data)

    @staticmethod
    def takes(data: Any) -> bool:
        is_stream = hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series)
        return isinstance(data, pd.DataFrame) or (is_stream and not is_dask_frame(data))

    def select(self, columns: Sequence[str]) -> pa.Table:
        for name, count in Counter(self.columns).items():
            if count > 1 and name in columns:
                raise InputError(
                    f"The input has {count} columns named {name!r}. Rename all but one."
                )
        if isinstance(self._data, pa.Table):
            return without_views(self._data.select(columns))
        return from_pandas(self._data, columns)


def is_dask_frame(data: Any) -> bool:
    """Told by its members, so that Dask need not be imported."""
    return hasattr(type(data), "to_delayed") and hasattr(data, "columns")


def to_pandas(table: pa.Table, dtypes: dict[str, Any], index: Any = None) -> pd.DataFrame:
    """Columns named in `dtypes` pass through nullable types, so that no integer turns float.

    They end with the given dtype or, for None, stay nullable.
    """
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
        is_nullable = name in dtypes and (
            column.null_count > 0 or not isinstance(dtypes[name], np.dtype)
        )
        if is_number and not is_nullable:
            values = column.to_numpy()  # On a few rows, far quicker than making a Series.
        else:
            values = column.to_pandas(types_mapper=_NULLABLE.get if name in dtypes else None)
        columns[name] = values if dtypes.get(name) is None else values.astype(dtypes[name])
    frame = pd.DataFrame(columns)
    frame.index = frame.index if index is None else index
    return frame


def with_pandas_types(schema: pa.Schema, with_nulls: Collection[str]) -> pa.Schema:
    """The schema with metadata from which pandas reads integers with nulls back as integers."""
    nullable = pa.schema([f for f in schema if f.name in with_nulls and f.type in _NULLABLE])
    frame = nullable.empty_table().to_pandas(types_mapper=_NULLABLE.get)
    described = pa.Schema.from_pandas(frame, preserve_index=False).metadata
    return schema.with_metadata(described) if len(nullable) else schema


def arrow_column(values: Any) -> pa.Array:
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    try:
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub"
        return pa.array(values.to_numpy() if is_plain else values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Mixed Python objects have no Arrow type, but their text keeps them apart.
        if all(isinstance(value, list | tuple | set | np.ndarray) for value in values.dropna()):
            return pa.array(values.map(_texts, na_action="ignore"), from_pandas=True)
        return pa.array(values.astype("string"), from_pandas=True)


def _texts(items: Iterable[Any]) -> list[str]:
    return [str(item) for item in items if pd.isna(item) is not True]


def _arrow_table(data: Any) -> pa.Table:
    """The data as an Arrow table, with any pandas index under its own name."""
    try:
        table = pa.table(data)
    except pa.ArrowException as error:
        raise InputError(f"Cannot read this {type(data).__name__} as a table: {error}.") from None
    return with_index_named(table)


def _names(frame: pd.DataFrame) -> list[str]:
    """The columns, and then the named index levels, which often hold the id."""
    columns = [str(name) for name in frame.columns.tolist()]
    return columns + [str(n) for n in frame.index.names if n is not None and str(n) not in columns]


def _struct_types(data: pd.DataFrame | pa.Table) -> dict[str, pa.DataType]:
    """In pandas, a column of dictionaries is a struct too."""
    if isinstance(data, pa.Table):
        return {field.name: field.type for field in data.schema if pa.types.is_struct(field.type)}
    types = {}
    for place, (name, kind) in enumerate(data.dtypes.items()):
        if isinstance(kind, pd.ArrowDtype):
            types[str(name)] = kind.pyarrow_dtype
        elif kind == np.dtype(object):
            values = data.iloc[:, place].dropna()
            if len(values) and isinstance(values.iloc[0], dict):
                with suppress(pa.ArrowException, OverflowError, TypeError):
                    types[str(name)] = pa.infer_type(values.to_numpy(), from_pandas=True)
    structs = {name: kind for name, kind in types.items() if pa.types.is_struct(kind)}
    return {name: kind for name, kind in structs.items() if kind.num_fields <= MOST_FIELDS}


def from_pandas(frame: pd.DataFrame, columns: Sequence[str]) -> pa.Table:
    labels = {str(name): name for name in frame.columns.tolist()}
    levels = {str(name): name for name in frame.index.names}
    found = (
        frame[labels[name]] if name in labels else frame.index.get_level_values(levels[name])
        for name in columns
    )
    return without_views(pa.table(dict(zip(columns, map(arrow_column, found), strict=True))))


@dataclass(frozen=True)
class StoredIndex:
    #: A named index of evenly spaced integers, which is described rather than stored.
    ranges: Mapping[str, range]
    #: The user's name for each level that is stored under another.
    names: Mapping[str, str]

    @staticmethod
    def of(schema: pa.Schema, rows: int) -> "StoredIndex":
        described = (schema.metadata or {}).get(b"pandas")
        return NO_INDEX if described is None else _parsed(described, tuple(schema.names), rows)


NO_INDEX = StoredIndex({}, {})


def with_index_named(table: pa.Table) -> pa.Table:
    index = StoredIndex.of(table.schema, len(table))
    table = table.rename_columns([index.names.get(name, name) for name in table.column_names])
    for name, values in index.ranges.items():
        column = pa.array(np.arange(values.start, values.stop, values.step))
        table = table.append_column(name, column)
    return table


@lru_cache(maxsize=4)
def _parsed(described: bytes, stored: tuple[str, ...], rows: int) -> StoredIndex:
    try:
        metadata = json.loads(described)
        levels = [level for level in metadata["index_columns"] if isinstance(level, dict)]
        ranges = {
            str(level["name"]): range(level["start"], level["stop"], level["step"])
            for level in levels
            if level["name"] is not None
        }
        names = {
            column["field_name"]: str(column["name"])
            for column in metadata["columns"]
            if UNNAMED_INDEX.fullmatch(str(column.get("field_name"))) and column["name"] is not None
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        return NO_INDEX
    # The description outlives a filter or a split into files, and is then not of these rows.
    return StoredIndex(
        {
            name: found
            for name, found in ranges.items()
            if len(found) == rows and name not in stored
        },
        {old: new for old, new in names.items() if old in stored and new not in stored},
    )
