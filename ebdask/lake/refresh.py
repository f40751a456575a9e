"""Write a new run into a lake and publish it, unless nothing has changed."""

import hashlib
import json
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

from ebdask._version import __version__
from ebdask.errors import GateError, StorageError
from ebdask.ingest.files import FileList, list_files
from ebdask.job.run import Run
from ebdask.lake.compare import compare
from ebdask.lake.delta import DeltaMirror
from ebdask.lake.gates import objections
from ebdask.lake.history import claim_lake, clear_remains, prune
from ebdask.options.fitting import Options
from ebdask.options.lake import LakeOptions
from ebdask.progress import Stages
from ebdask.runs import fit_run, write_run
from ebdask.store import disk
from ebdask.store.claim import Claim
from ebdask.store.lake_folder import Lake
from ebdask.store.run_folder import StoredRun, new_run_id

#: Options that cannot change a result.
OPERATIONAL = ("timeout", "tracker_host", "tracker_port")
log = logging.getLogger("ebdask")


@dataclass(frozen=True)
class Refresh:
    data: str
    lake: Lake
    options: Options
    lake_options: LakeOptions
    #: Connects to the cluster, which a refresh that has nothing to do never needs.
    cluster: Callable[[], AbstractContextManager[Any]]


def refresh(job: Refresh, force: bool) -> tuple[StoredRun, bool]:
    """The published run, and whether it is new."""
    lake, storage_options = job.lake, job.options.storage_options
    mirror = DeltaMirror.of(job.lake_options, storage_options)
    with disk.storage_faults("refresh", lake.filesystem, lake.path):
        lake.create()
        with claim_lake(lake, job.lake_options.lease) as claim:
            clear_remains(lake)
            files = list_files(job.data, storage_options)
            mark, pointer = fingerprint(files, job.options), lake.latest() or {}
            run = previous = lake.run(pointer["run"]).open() if pointer else None
            is_whole = previous is not None and previous.fault() is None
            if force or pointer.get("fingerprint") != mark or not is_whole:
                with job.cluster():
                    run = _fit_and_write(job, files, mark, previous, claim)
                with Stages()("publish"):
                    claim.confirm()
                    lake.publish(run.id, mark)
                    lake.rejected.remove()
                    # Readers may still be busy with the previous run.
                    prune(lake, job.lake_options.keep_runs, {run.id, (previous or run).id})
            assert run is not None
            if mirror:
                claim.confirm()
                mirror.follow(run)
    return run, run is not previous


def fingerprint(files: FileList, options: Options) -> str:
    chosen = {name: v for name, v in options.recorded().items() if name not in OPERATIONAL}
    # A metric whose name looks like a secret's is hidden in what is recorded.
    chosen["noise_correlation"] = options.noise_correlation
    listed = [(file.path, file.size, file.version) for file in files.files]
    described = json.dumps([__version__, chosen, listed], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()


def _fit_and_write(
    job: Refresh, files: FileList, mark: str, previous: StoredRun | None, claim: Claim
) -> StoredRun:
    run = fit_run(files, job.options)
    run.summary["fingerprint"] = mark
    if previous is not None:
        _add_comparison(run, previous)
    previous_rows = previous.summary["rows"] if previous else None
    reasons = list(objections(run.summary, previous_rows, job.lake_options))
    run_id = new_run_id()
    folder = job.lake.rejected if reasons else job.lake.run(run_id)
    claim.confirm()
    if reasons:
        folder.remove()
    try:
        stored = write_run(run, folder, run_id)
    except BaseException:
        # The first error is the one to report, and the next refresh clears up too.
        with suppress(Exception):
            folder.remove()
        raise
    if reasons:
        raise GateError(f"The run was not published. {' '.join(reasons)} Inspect it at {folder}.")
    return stored


def _add_comparison(run: Run, previous: StoredRun) -> None:
    try:
        with Stages(run.summary["seconds"])("compare"):
            run.summary["comparison"] = compare(previous.load(run.tables.engine), run)
    except StorageError as error:
        # A damaged run is the best reason of all to publish a new one.
        log.warning("Not comparing with the previous run. %s", error)
