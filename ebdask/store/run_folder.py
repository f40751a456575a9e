"""The files of one run."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions, task
from ebdask.errors import InputError, StorageError
from ebdask.job.fitted import Fitted
from ebdask.job.outcome import Outcome
from ebdask.progress import Stages
from ebdask.store.model_files import decode_model, encode_model

FORMAT_VERSION = 1
SUMMARY, EXHIBITS = "run.json", "model/exhibits.json"
Report = Callable[[dict[str, Any], dict[str, Any]], str]


@dataclass(frozen=True)
class RunFolder:
    filesystem: AbstractFileSystem
    path: str

    def is_run(self) -> bool:
        try:
            return "format_version" in json.loads(self._read(SUMMARY))
        except (OSError, ValueError, TypeError):
            return False

    def write(self, fitted: Fitted, outcome: Outcome, report: Report) -> dict[str, Any]:
        """Fill a new folder, with `run.json` last. Returns what that file holds."""
        stages, tables = Stages(), outcome.tables
        with stages("write"):
            for folder in ("estimates", "model"):
                self.filesystem.makedirs(f"{self.path}/{folder}", exist_ok=True)
            width = max(len(str(len(tables) - 1)), 5)
            names = [f"part-{index:0{width}}.parquet" for index in range(len(tables))]
            parts = tables.map_with(_write_part, names, self)
            # Drawing holds the GIL and writing does not, so the two overlap.
            page, *rows = tables.engine.compute(
                [task(report, outcome.summary, outcome.exhibits), *parts.tasks]
            )
            if sum(rows) != outcome.summary["rows"]:
                raise StorageError(f"Wrote {sum(rows):,} rows of {outcome.summary['rows']:,}.")
            for name, content in encode_model(fitted).items():
                self._write(f"model/{name}", content)
            self._write(EXHIBITS, json.dumps(outcome.exhibits).encode())
            self._write("report.html", page.encode())
        summary = outcome.summary | {"seconds": outcome.summary["seconds"] | stages.seconds}
        self._write(SUMMARY, json.dumps(summary, indent=2, allow_nan=False).encode())
        return summary

    def read(self, engine: Engine) -> Outcome:
        summary = json.loads(self._read(SUMMARY))
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"This run has format version {summary['format_version']}, and this ebdask reads "
                f"up to {FORMAT_VERSION}. Upgrade ebdask."
            )
        parts = sorted(self.filesystem.find(f"{self.path}/estimates"))
        with self.filesystem.open(parts[0], "rb") as stream:
            schema = pq.read_schema(stream)
        tables = Partitions.of(engine, _read_part, parts, self.filesystem)
        return Outcome(tables, schema, summary, json.loads(self._read(EXHIBITS)))

    def read_model(self, allow_pickle: bool) -> Fitted:
        fitted: Fitted = decode_model(lambda name: self._read(f"model/{name}"), allow_pickle)
        return fitted

    def _read(self, name: str) -> bytes:
        return bytes(self.filesystem.cat_file(f"{self.path}/{name}"))

    def _write(self, name: str, content: bytes) -> None:
        self.filesystem.pipe_file(f"{self.path}/{name}", content)


def _write_part(table: pa.Table, name: str, folder: RunFolder) -> int:
    # Estimates are all but random bits, so compressing or indexing them only costs time.
    others = [field.name for field in table.schema if field.type != pa.float64()]
    with folder.filesystem.open(f"{folder.path}/estimates/{name}", "wb") as stream:
        pq.write_table(
            table,
            stream,
            compression=dict.fromkeys(others, "snappy"),
            use_dictionary=["fold", "status"],
        )
    return len(table)


def _read_part(path: str, filesystem: AbstractFileSystem) -> pa.Table:
    with filesystem.open(path, "rb") as stream:
        return pq.ParquetFile(stream).read()
