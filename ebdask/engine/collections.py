"""Partitions as Dask collections, for libraries and users that expect those."""

from operator import getitem
from typing import Any

import pyarrow as pa

from ebdask.base.arrow.frames import to_pandas
from ebdask.engine.partitions import Partitions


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


def _layout(arrays: tuple[Any, ...]) -> list[tuple[Any, ...]]:
    return [(array.shape, array.dtype) for array in arrays]
