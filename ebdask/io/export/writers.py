"""A writer for each format. Each holds one table of rows at a time."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from ebdask.base.arrow.types import is_string
from ebdask.io.export.cells import defused, flat
from ebdask.io.export.workbook import write_workbook


def write_parquet(path: str, tables: Iterable[pa.Table], schema: pa.Schema, rows: int) -> None:
    with pq.ParquetWriter(path, schema) as writer:
        for table in filter(len, tables):
            writer.write_table(table)


def write_csv(path: str, tables: Iterable[pa.Table], schema: pa.Schema, rows: int) -> None:
    with csv.CSVWriter(path, _as_csv(schema.empty_table()).schema) as writer:
        for table in tables:
            writer.write_table(_as_csv(table))


def _as_csv(table: pa.Table) -> pa.Table:
    columns = [defused(c) if is_string(c.type) else c for c in map(flat, table.columns)]
    return pa.table(columns, names=defused(pa.chunked_array([table.column_names])).to_pylist())


WRITERS = {".csv": write_csv, ".xlsx": write_workbook, ".parquet": write_parquet}
