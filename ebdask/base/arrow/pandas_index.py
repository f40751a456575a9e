"""A pandas index that was stored in Parquet or Arrow, as the columns that its user named."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

#: What pandas and Dask call an index that they cannot store under a name of its own.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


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
