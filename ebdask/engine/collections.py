"""Partitions as Dask collections, for libraries and users that expect those."""

from collections.abc import Collection
from operator import getitem
from typing import Any

import pandas as pd
import pyarrow as pa

from ebdask.engine.partitions import Partitions

_NULLABLE = {
    pa.bool_(): pd.BooleanDtype(),
    **{
        pa.type_for_alias(f"{sign.lower()}int{bits}"): pd.api.types.pandas_dtype(f"{sign}Int{bits}")
        for sign in ("", "U")
        for bits in (8, 16, 32, 64)
    },
}


def as_dask_arrays(partitions: Partitions[Any]) -> list[Any]:
    """Partitions that are tuples of arrays with rows first, as one Dask array for each member."""
    import dask.array as da

    layouts = partitions.map(_layout).collect()
    filled = [i for i, layout in enumerate(layouts) if layout[0][0][0]] or [0]
    arrays = []
    for member in range(len(layouts[0])):
        tasks = partitions.map(getitem, member).tasks
        arrays.append(
            da.concatenate([da.from_delayed(tasks[i], *layouts[i][member]) for i in filled])
        )
    return arrays


def as_dask_frame(tables: Partitions[pa.Table], schema: pa.Schema, dtypes: dict[str, Any]) -> Any:
    import dask
    import dask.dataframe as dd

    # Left on, this would turn dates, decimals and other objects into text.
    with dask.config.set({"dataframe.convert-string": False}):
        meta = dd.utils.clear_known_categories(to_pandas(schema.empty_table(), dtypes))
        return dd.from_delayed(tables.map(to_pandas, dtypes).tasks, meta, verify_meta=False)


def to_pandas(table: pa.Table, dtypes: dict[str, Any]) -> pd.DataFrame:
    """Columns named in `dtypes` pass through nullable types, so that no integer turns float.

    They end with the given dtype or, for None, stay nullable.
    """
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        values = column.to_pandas(types_mapper=_NULLABLE.get if name in dtypes else None)
        columns[name] = values if dtypes.get(name) is None else values.astype(dtypes[name])
    return pd.DataFrame(columns)


def with_pandas_types(schema: pa.Schema, with_nulls: Collection[str]) -> pa.Schema:
    """With the metadata from which pandas reads integers with nulls back as integers."""
    nullable = pa.schema([f for f in schema if f.name in with_nulls and f.type in _NULLABLE])
    frame = nullable.empty_table().to_pandas(types_mapper=_NULLABLE.get)
    described = pa.Schema.from_pandas(frame, preserve_index=False).metadata
    return schema.with_metadata(described) if len(nullable) else schema


def _layout(arrays: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    return [(array.shape, array.dtype) for array in arrays]
