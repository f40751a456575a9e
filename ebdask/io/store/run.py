"""A finished fit or scoring, and its partitions on their way to a folder and back."""

import json
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from ebdask.base.arrow.types import without_views
from ebdask.base.errors import StorageError
from ebdask.base.progress import Stages
from ebdask.base.summary import FORMAT_VERSION, RunSummary, StoredFile
from ebdask.checks.exhibits import Exhibits
from ebdask.checks.findings import Found, MetricFindings, find, findings_of
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions, paired, unzip
from ebdask.io.faults import NOT_SHARED
from ebdask.io.store import disk
from ebdask.io.store.model_files import encode_model
from ebdask.io.store.run_folder import (
    EXHIBITS,
    REPORT,
    RunFolder,
    StoredRun,
    new_run_id,
    read_checked,
)
from ebdask.io.store.timestamps import (
    has_fine_times,
    has_nanoseconds,
    options_for_spark,
    schema_as_given,
)
from ebdask.model.fitted import FittedModel

T = TypeVar("T")
ESTIMATES, FURTHER = "estimates/part-", "model/further-"
#: Format 2 kept two of the further columns, under this name.
SHARED_ERRORS = "model/shared-errors-"
#: Written at a time: few calls into Python, on bytes that are still in the processor's cache.
WRITTEN_BYTES = 2**20
#: Makes the page. It draws what it can before it waits for the findings, by calling for them.
Report = Callable[[RunSummary, Exhibits, Callable[[], Mapping[str, MetricFindings]]], str]


@dataclass(frozen=True)
class Run:
    tables: Partitions[pa.Table]
    schema: pa.Schema
    #: Beside each table, any other columns that its posteriors need: see `model/rebuild.py`.
    further: Partitions[pa.Table] | None
    further_names: list[str]
    summary: RunSummary
    exhibits: Exhibits
    #: A stored model is only loaded when it is wanted, since its learners may need consent.
    load_model: Callable[..., FittedModel]
    #: The index of a pandas input.
    index: Any = None

    def map_with_further(self, function: Callable[..., T], *arguments: Any) -> Partitions[T]:
        """`function(table, its further columns or None, *arguments)` for each partition."""
        further = [None] * len(self.tables) if self.further is None else self.further.tasks
        return self.tables.map_with(function, further, *arguments)


def write_run(run: Run, folder: RunFolder, report: Report, run_id: str | None = None) -> StoredRun:
    """Fill a new folder, with `run.json` last."""
    stages, model, tables = Stages(), run.load_model(), run.tables
    run_id = run_id or new_run_id()
    summary = run.summary | {"format_version": FORMAT_VERSION, "run": run_id}
    with stages("write"):
        for name in ("estimates", "model"):
            disk.make_folder(folder.filesystem, f"{folder.path}/{name}")
        # With the run in their names, no lazy reader can take another run's part for its own.
        width, mark = max(len(str(len(tables) - 1)), 5), run_id[-8:]
        names = [f"{ESTIMATES}{i:0{width}}-{mark}.parquet" for i in range(len(tables))]
        findings = Future[dict[str, MetricFindings]]()
        with ThreadPoolExecutor(1) as drawer:
            page = drawer.submit(report, summary, run.exhibits, findings.result)
            try:
                written, found = unzip(_parts(run, names, folder, model.without_learners()).keep())
                findings.set_result(findings_of(found.collect(), model))
            finally:
                findings.cancel()  # Unless they are there, the page must not wait for them.
            each = written.map(_synced, folder).collect()
        files = dict(sorted(item for entries in each for item in entries.items()))
        exhibits = run.exhibits | {"findings": findings.result()}
        if (rows := sum(files[name]["rows"] for name in names)) != summary["rows"]:
            raise StorageError(f"Wrote {rows:,} rows of {summary['rows']:,} to {folder}.")
        others = {f"model/{name}": content for name, content in encode_model(model).items()}
        others |= {EXHIBITS: json.dumps(exhibits).encode(), REPORT: page.result().encode()}
        files |= {name: folder.put(name, content) for name, content in others.items()}
        summary["files"] = files
        if fault := StoredRun(folder, summary).fault():
            raise StorageError(f"After writing to {folder}, {fault}. {NOT_SHARED}")
    summary["seconds"] = summary["seconds"] | stages.seconds
    folder.seal(summary)
    return StoredRun(folder, summary)


def load_run(stored: StoredRun, engine: Engine, allow_pickle: bool = False) -> Run:
    """Only the schemas and the figures' data are read at once."""

    def opened(*prefixes: str) -> tuple[Partitions[pa.Table] | None, pa.Schema]:
        parts = [item for item in stored.files.items() if item[0].startswith(prefixes)]
        if not parts:
            return None, pa.schema([])
        folder = stored.folder
        try:
            with folder.filesystem.open(f"{folder.path}/{parts[0][0]}", "rb") as stream:
                schema = without_views(schema_as_given(pq.ParquetFile(stream)).empty_table()).schema
        except (OSError, ValueError):  # A checked read says what is wrong.
            schema = _read_part(parts[0], folder, stored.id).schema
        return Partitions.of(engine, _read_part, parts, folder, stored.id), schema

    (tables, schema), (further, beside) = opened(ESTIMATES), opened(FURTHER, SHARED_ERRORS)
    assert tables is not None
    model = partial(stored.model, allow_pickle)
    return Run(tables, schema, further, beside.names, stored.summary, read_exhibits(stored), model)


def read_exhibits(stored: StoredRun) -> Exhibits:
    with stored.understood(EXHIBITS):
        exhibits: Exhibits = json.loads(stored.read(EXHIBITS))
        if not isinstance(exhibits["with_nulls"], list):
            raise TypeError("it lists no columns")
    return exhibits


def _parts(
    run: Run, names: list[str], folder: RunFolder, model: FittedModel
) -> Partitions[tuple[dict[str, StoredFile], dict[str, Found]]]:
    options = {}
    if has_nanoseconds(run.schema):
        options = options_for_spark(run.schema, any(run.tables.map(has_fine_times).collect()))
    return run.map_with_further(paired).map_with(_write_and_find, names, folder, model, options)


def _write_and_find(
    pair: tuple[pa.Table, pa.Table | None],
    name: str,
    folder: RunFolder,
    model: FittedModel,
    options: dict[str, Any],
) -> tuple[dict[str, StoredFile], dict[str, Found]]:
    table, further = pair
    entries = {name: _write_part(table, name, folder, **options)}
    if further is not None:
        beside = name.replace(ESTIMATES, FURTHER)
        entries[beside] = _write_part(further, beside, folder)
    return entries, find(table, further, model)


def _write_part(table: pa.Table, name: str, folder: RunFolder, **options: Any) -> StoredFile:
    # Estimates are all but random bits, so compressing or indexing them only costs time.
    others = [field.name for field in table.schema if not pa.types.is_floating(field.type)]

    def write(file: Any) -> None:
        with pa.BufferedOutputStream(pa.PythonFile(file, "w"), WRITTEN_BYTES) as sink:
            pq.write_table(
                table,
                sink,
                compression=dict.fromkeys(others, "snappy"),
                use_dictionary=["fold", "status"],
                write_batch_size=2**16,
                **options,
            )

    try:
        return folder.stream(name, write) | {"rows": len(table)}
    except FileNotFoundError:
        raise StorageError(f"A worker cannot find the folder {folder}. {NOT_SHARED}") from None


def _synced(entries: dict[str, StoredFile], folder: RunFolder) -> dict[str, StoredFile]:
    """It takes the entries, so that it runs after the write and on the same worker."""
    for name in entries:
        disk.sync_file(folder.filesystem, f"{folder.path}/{name}")
    return entries


def _read_part(part: tuple[str, StoredFile], folder: RunFolder, run_id: str) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(read_checked(folder, run_id, *part)))
    table, schema = file.read(), schema_as_given(file)
    # Format 1 wrote carried columns in whatever layout they came.
    return without_views(table.cast(schema) if has_nanoseconds(schema) else table)
