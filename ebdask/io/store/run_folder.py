"""The files of one run: writing them, and reading them back exactly as they were written."""

import json
import re
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any, cast
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.base.arrow.types import without_views
from ebdask.base.errors import InputError, StorageError
from ebdask.base.progress import Stages
from ebdask.base.summary import FORMAT_VERSION, RunSummary, StoredFile
from ebdask.checks.exhibits import Exhibits
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.faults import shown, storage_faults
from ebdask.io.store import disk
from ebdask.io.store.model_files import decode_model, encode_model
from ebdask.io.store.run import Run
from ebdask.model.fitted import AnyModel

SUMMARY, REPORT, EXHIBITS = "run.json", "report.html", "model/exhibits.json"
ESTIMATES, SHARED_ERRORS = "estimates/part-", "model/shared-errors-"
RUN_ID = re.compile(r"\d{8}T\d{12}Z-[0-9a-f]{8}")
NOT_SHARED = "Every worker must see the same storage at the same path."
Report = Callable[[RunSummary, Exhibits], str]


def new_run_id() -> str:
    """Ids sort by time."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}Z-{uuid4().hex[:8]}"


def refuse_newer(found: int, known: int, subject: str) -> None:
    if found > known:
        raise InputError(
            f"{subject} has format version {found}, and this ebdask reads up to {known}. "
            "Upgrade ebdask."
        )


@dataclass(frozen=True)
class RunFolder:
    """A place that holds a run, or will."""

    filesystem: AbstractFileSystem
    path: str

    def __str__(self) -> str:
        return shown(self.filesystem, self.path)

    def open(self) -> "StoredRun | None":
        """The run here, going by `run.json` alone. None if that file is absent."""
        try:
            summary = json.loads(disk.read_file(self.filesystem, f"{self.path}/{SUMMARY}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except ValueError:
            summary = None
        if isinstance(summary, dict) and isinstance(summary.get("format_version"), int):
            refuse_newer(summary["format_version"], FORMAT_VERSION, f"The run at {self}")
            if isinstance(summary.get("files"), dict) and "run" in summary:
                return StoredRun(self, cast(RunSummary, summary))
        raise InputError(f"{self} is not a run folder: its {SUMMARY} is damaged, or is not ours.")

    def is_finished(self) -> bool:
        return SUMMARY in disk.names_in(self.filesystem, self.path)

    def write(self, run: Run, report: Report, run_id: str | None = None) -> "StoredRun":
        """Fill a new folder, with `run.json` last."""
        stages, model, tables = Stages(), run.load_model(), run.tables
        run_id = run_id or new_run_id()
        summary = run.summary | {"format_version": FORMAT_VERSION, "run": run_id}
        with stages("write"):
            for folder in ("estimates", "model"):
                disk.make_folder(self.filesystem, f"{self.path}/{folder}")
            # With the run in their names, no lazy reader can take another run's part for its own.
            width, mark = max(len(str(len(tables) - 1)), 5), run_id[-8:]
            names = [f"{ESTIMATES}{i:0{width}}-{mark}.parquet" for i in range(len(tables))]
            parts = tables.map_with(_write_part, names, self).tasks
            if run.shared_errors is not None:
                beside = [name.replace(ESTIMATES, SHARED_ERRORS) for name in names]
                parts += run.shared_errors.map_with(_write_part, beside, self).tasks
                names += beside
            with ThreadPoolExecutor(1) as drawer:
                page = drawer.submit(report, summary, run.exhibits)
                written = Partitions[StoredFile](tables.engine, parts).keep()
                entries = written.map_with(_synced, names, self).collect()
            if (rows := sum(entry["rows"] for entry in entries[: len(tables)])) != summary["rows"]:
                raise StorageError(f"Wrote {rows:,} rows of {summary['rows']:,} to {self}.")
            others = {f"model/{name}": content for name, content in encode_model(model).items()}
            others |= {EXHIBITS: json.dumps(run.exhibits).encode(), REPORT: page.result().encode()}
            files = dict(zip(names, entries, strict=True))
            files |= {name: self._put(name, content) for name, content in others.items()}
            summary["files"] = files
            if fault := StoredRun(self, summary).fault():
                raise StorageError(f"After writing to {self}, {fault}. {NOT_SHARED}")
        summary["seconds"] = summary["seconds"] | stages.seconds
        self.seal(summary)
        return StoredRun(self, summary)

    def seal(self, summary: RunSummary) -> None:
        """Write `run.json`, which makes this folder a run."""
        for folder in ("/estimates", "/model", ""):
            disk.sync_folder(self.filesystem, self.path + folder)
        content = json.dumps(summary, indent=2, allow_nan=False).encode()
        disk.write_at_once(self.filesystem, f"{self.path}/{SUMMARY}", content)

    def remove(self) -> None:
        """`run.json` goes first, so that what an interruption leaves is not a run."""
        disk.remove_file(self.filesystem, f"{self.path}/{SUMMARY}")
        disk.remove_folder(self.filesystem, self.path)

    def _put(self, name: str, content: Any, wait: bool = True) -> StoredFile:
        disk.write_file(self.filesystem, f"{self.path}/{name}", content, wait)
        return {"bytes": len(content), "crc32": zlib.crc32(content)}


@dataclass(frozen=True)
class StoredRun:
    """A written run. Every file is checked against `run.json` as it was when opened."""

    folder: RunFolder
    summary: RunSummary

    @property
    def id(self) -> str:
        return self.summary["run"]

    @property
    def files(self) -> dict[str, StoredFile]:
        return self.summary["files"]

    def fault(self) -> str | None:
        """What one listing shows to be wrong with the estimates or the model."""
        sizes = disk.sizes_below(self.folder.filesystem, self.folder.path)
        for name, entry in self.files.items():
            if name != REPORT and sizes.get(name) != entry["bytes"]:
                if name not in sizes:
                    return f"{name} is missing"
                return f"{name} has {sizes[name]:,} bytes instead of {entry['bytes']:,}"
        return None

    def load(self, engine: Engine, allow_pickle: bool = False) -> Run:
        parts, beside = (
            [item for item in self.files.items() if item[0].startswith(start)]
            for start in (ESTIMATES, SHARED_ERRORS)
        )
        try:
            with self.folder.filesystem.open(f"{self.folder.path}/{parts[0][0]}", "rb") as stream:
                schema = without_views(pq.ParquetFile(stream).schema_arrow.empty_table()).schema
        except (OSError, ValueError):
            schema = _read_part(parts[0], self.folder, self.id).schema
        tables = Partitions.of(engine, _read_part, parts, self.folder, self.id)
        exhibits = json.loads(self._read(EXHIBITS))
        shared = Partitions.of(engine, _read_part, beside, self.folder, self.id) if beside else None
        model = partial(self._model, allow_pickle)
        return Run(tables, schema, self.summary, exhibits, model, shared_errors=shared)

    def _model(self, allow_pickle: bool) -> AnyModel:
        version = self.summary["format_version"]
        return decode_model(lambda name: self._read(f"model/{name}"), version, allow_pickle)

    def _read(self, name: str) -> bytes:
        return _read_checked(self.folder, self.id, name, self.files.get(name))


def _write_part(table: pa.Table, name: str, folder: RunFolder) -> StoredFile:
    # Estimates are all but random bits, so compressing or indexing them only costs time.
    others = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression=dict.fromkeys(others, "snappy"),
        use_dictionary=["fold", "status"],
        write_batch_size=2**16,
    )
    try:
        return folder._put(name, sink.getvalue(), wait=False) | {"rows": len(table)}
    except FileNotFoundError:
        raise StorageError(f"A worker cannot find the folder {folder}. {NOT_SHARED}") from None


def _synced(entry: StoredFile, name: str, folder: RunFolder) -> StoredFile:
    """It takes the part's entry, so that it runs after the write, and on the same worker."""
    disk.sync_file(folder.filesystem, f"{folder.path}/{name}")
    return entry


def _read_part(part: tuple[str, StoredFile], folder: RunFolder, run_id: str) -> pa.Table:
    content = _read_checked(folder, run_id, *part)
    # Format 1 wrote carried columns in whatever layout they came.
    return without_views(pq.ParquetFile(pa.BufferReader(content)).read())


def _read_checked(folder: RunFolder, run_id: str, name: str, entry: StoredFile | None) -> bytes:
    with storage_faults("read", folder.filesystem, folder.path):
        try:
            content = disk.read_file(folder.filesystem, f"{folder.path}/{name}")
        except FileNotFoundError:
            fault = "is missing"
        else:
            if entry and (len(content), zlib.crc32(content)) == (entry["bytes"], entry["crc32"]):
                return content
            fault = "does not match its checksum"
        now = folder.open()
    if now is None or now.id != run_id:
        raise StorageError(
            f"The run at {folder} was replaced or removed after it was opened. Read it again."
        )
    raise StorageError(f"The run at {folder} is damaged: {name} {fault}.")
