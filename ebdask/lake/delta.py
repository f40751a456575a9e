"""A Delta table that mirrors a lake's published run."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ebdask.engine.executor import Engine
from ebdask.errors import InputError, StorageError
from ebdask.locations import folder_of, printable
from ebdask.options.lake import LakeOptions
from ebdask.progress import Stages
from ebdask.redaction import redacted, secrets_in
from ebdask.store import disk
from ebdask.store.run_folder import StoredRun

#: The key of each commit's metadata that names its run.
RUN_KEY = "ebdask_run"
S3_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
}


@dataclass(frozen=True)
class DeltaMirror:
    location: str
    storage_options: dict[str, str] = field(repr=False)

    @staticmethod
    def of(options: LakeOptions, storage_options: dict[str, Any] | None) -> "DeltaMirror | None":
        """The mirror that the options ask for, once it is known to be ours to replace."""
        if options.delta_table is None:
            return None
        try:
            import deltalake  # noqa: F401
        except ImportError:
            raise InputError("Option 'delta_table' needs ebdask's 'delta' extra.") from None
        given = options.delta_storage_options
        if given is None and options.delta_table.startswith("s3"):
            given = _from_s3fs(storage_options or {})
        filesystem, path = folder_of(options.delta_table, storage_options)
        location = path if disk.is_local(filesystem) else options.delta_table
        mirror = DeltaMirror(location, {name: str(value) for name, value in (given or {}).items()})
        mirror._run_id()
        return mirror

    def follow(self, run: StoredRun) -> None:
        """Replace the table's rows with the run's, in one commit, unless it has them already."""
        from deltalake import CommitProperties, write_deltalake

        if self._run_id() == run.id:
            return
        loaded = run.load(Engine())
        schema = pa.schema([f.with_type(_delta_type(f.type)) for f in loaded.schema])
        # One part at a time, so that memory does not grow with the table.
        tables = (Engine().compute([part])[0] for part in loaded.tables.tasks)
        batches = (batch for table in tables for batch in table.cast(schema).to_batches())
        with Stages()("delta"), self._faults():
            write_deltalake(
                self.location,
                pa.RecordBatchReader.from_batches(schema, batches),
                mode="overwrite",
                schema_mode="overwrite",
                storage_options=self.storage_options,
                commit_properties=CommitProperties(custom_metadata={RUN_KEY: run.id}),
            )

    def _run_id(self) -> str | None:
        from deltalake import DeltaTable

        with self._faults():
            if not DeltaTable.is_deltatable(self.location, self.storage_options):
                return None
            history = DeltaTable(self.location, storage_options=self.storage_options).history()
        for commit in history:
            if RUN_KEY in commit:
                return str(commit[RUN_KEY])
        raise InputError(
            f"The Delta table {printable(self.location)} was not written by ebdask, so it is "
            "never replaced. Choose another 'delta_table'."
        )

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        # deltalake raises a bare Exception for some faults of storage and of types.
        except Exception as error:
            reason = " ".join(redacted(str(error), secrets_in(self.storage_options)).split())
            raise StorageError(
                f"Cannot update the Delta table {printable(self.location)}; the next refresh will "
                f"try again. The cause: {reason}"
            ) from error


def _from_s3fs(options: dict[str, Any]) -> dict[str, Any]:
    flat = {**options, **options.get("client_kwargs", {})}
    found = {new: flat.get(old) or flat.get(new) for old, new in S3_NAMES.items()}
    if str(found["aws_endpoint_url"]).startswith("http://"):
        found["aws_allow_http"] = "true"
    return {name: value for name, value in found.items() if value}


def _delta_type(kind: pa.DataType) -> pa.DataType:
    """Delta has no dictionaries, unsigned integers, half floats or untyped columns."""
    if pa.types.is_dictionary(kind):
        return _delta_type(kind.value_type)
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind == pa.uint64() else pa.int64()
    if pa.types.is_null(kind) or pa.types.is_time(kind):
        return pa.string()
    return pa.float32() if kind == pa.float16() else kind
