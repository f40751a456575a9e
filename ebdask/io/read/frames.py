"""Tables that are already in Python: pandas, Dask, and whatever gives an Arrow stream."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ebdask.base.arrow.pandas_index import with_index_named
from ebdask.base.arrow.types import without_views
from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.read.schemas import conform, unify_tables
from ebdask.io.read.source import Chunk, Dataset, Source, Wanted, partition_rows

#: Dictionaries with more keys between them are look-up tables, and no records.
MOST_FIELDS = 2_000


def open_frame(data: Any, engine: Engine) -> Dataset:
    if isinstance(data, pd.DataFrame):
        return MemoryDataset(data, engine)
    if hasattr(data, "to_delayed") and hasattr(data, "columns"):
        return DaskDataset(data, engine)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return MemoryDataset(_arrow_table(data), engine)
    raise InputError(
        f"Cannot read a {type(data).__name__}. Give a path, a URL, "
        "a pandas, Polars or Dask DataFrame, or an Arrow or PyIceberg table."
    )


class MemoryDataset:
    def __init__(self, data: pd.DataFrame | pa.Table, engine: Engine) -> None:
        self._data, self._engine = data, engine
        self.columns = data.column_names if isinstance(data, pa.Table) else _names(data)
        self.structs = _struct_types(data)

    def load(self, wanted: Wanted) -> Source:
        _refuse_repeats(self.columns, wanted)
        if isinstance(self._data, pa.Table):
            table, index = without_views(self._data.select(wanted.columns)), None
        else:
            table, index = _to_arrow(self._data, wanted.columns), self._data.index
        step = partition_rows(len(table), table.num_columns, self._engine.threads)
        chunks = (
            # `take` copies. A slice would pickle as the whole table, and could see later edits.
            Chunk(table.take(np.arange(start, min(start + step, len(table)))), start)
            for start in range(0, max(len(table), 1), step)
        )
        partitions = Partitions.of(self._engine, _itself, chunks)
        if self._engine.client is not None:
            partitions = partitions.keep()
        return Source(table.schema, partitions, len(table), index=index)


class DaskDataset:
    def __init__(self, frame: Any, engine: Engine) -> None:
        self._frame, self._engine = frame, engine
        self.columns, self.structs = _names(frame._meta), _struct_types(frame._meta)

    def load(self, wanted: Wanted) -> Source:
        _refuse_repeats(self.columns, wanted)
        frame = self._frame[[name for name in self._frame.columns if str(name) in wanted.columns]]
        # Kept, because the user's graph may be costly, or order its rows anew on each run.
        frames: Partitions[pd.DataFrame] = Partitions(self._engine, frame.to_delayed())
        tables = frames.map(_to_arrow, wanted.columns).keep()
        origins = [f"partition {place}" for place in range(len(tables))]
        schema, sizes = unify_tables(tables, origins, wanted.columns)
        starts = [0, *accumulate(sizes)]
        return Source(schema, tables.map_with(_chunk, starts[:-1], schema), starts[-1])


def _arrow_table(data: Any) -> pa.Table:
    """With any pandas index under its own name."""
    try:
        table = pa.table(data)
    except pa.ArrowException as error:
        raise InputError(f"Cannot read this {type(data).__name__} as a table: {error}.") from None
    return with_index_named(table)


def _names(frame: pd.DataFrame) -> list[str]:
    """The columns, and then the named index levels, which often hold the id."""
    columns = [str(name) for name in frame.columns]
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


def _refuse_repeats(columns: Sequence[str], wanted: Wanted) -> None:
    for name, count in Counter(columns).items():
        if count > 1 and name in wanted.columns:
            raise InputError(f"The input has {count} columns named {name!r}. Rename all but one.")


def _to_arrow(frame: pd.DataFrame, columns: Sequence[str]) -> pa.Table:
    labels = {str(name): name for name in frame.columns}
    levels = {str(name): name for name in frame.index.names}
    found = (
        frame[labels[name]] if name in labels else frame.index.get_level_values(levels[name])
        for name in columns
    )
    return without_views(pa.table(dict(zip(columns, map(arrow_column, found), strict=True))))


def arrow_column(values: Any) -> pa.Array:
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Mixed Python objects have no Arrow type, but their text keeps them apart.
        if all(isinstance(value, list | tuple | set | np.ndarray) for value in values.dropna()):
            return pa.array(values.map(_texts, na_action="ignore"), from_pandas=True)
        return pa.array(values.astype("string"), from_pandas=True)


def _texts(items: Iterable[Any]) -> list[str]:
    return [str(item) for item in items if pd.isna(item) is not True]


def _itself(chunk: Chunk) -> Chunk:
    return chunk


def _chunk(table: pa.Table, first_row: int, schema: pa.Schema) -> Chunk:
    return Chunk(conform(table, schema), first_row)
