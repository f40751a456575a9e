"""Only read and write as much as a run: python -m pipelines.benchmarks.floor LAKE OUTPUT"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

NUMERIC_OUTPUT_COLUMNS = 11


def main(lake: Path, output: Path) -> None:
    def copy(file: Path) -> None:
        parquet = pq.ParquetFile(file)
        table = parquet.read([n for n in parquet.schema.names if n not in ("truth", "oracle")])
        numbers = {f"column{i}": table["z"] for i in range(NUMERIC_OUTPUT_COLUMNS)}
        written = pa.table({"id": table["id"], **numbers})
        pq.write_table(
            written, output / file.name, compression={"id": "snappy"}, use_dictionary=False
        )

    output.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(copy, sorted(lake.iterdir())))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
