"""Write a new run into a lake and publish it, unless nothing has changed."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from ebdask.answers.comparison import compare
from ebdask.answers.distribution import with_pooled_effect
from ebdask.base.errors import GateError, StorageError
from ebdask.base.progress import Stages
from ebdask.base.summary import RunSummary
from ebdask.base.version import __version__
from ebdask.engine.executor import job_engine
from ebdask.io.faults import storage_faults
from ebdask.io.lake.delta import DeltaMirror
from ebdask.io.lake.history import claim_lake, clear_remains, prune
from ebdask.io.read.pinning import Pinned, pin
from ebdask.io.store.claim import Claim
from ebdask.io.store.lake_folder import Lake
from ebdask.io.store.run import Run, load_run, write_run
from ebdask.io.store.run_folder import StoredRun, new_run_id
from ebdask.options.fitting import Options
from ebdask.options.lake import LakeOptions
from ebdask.pipeline.jobs import fit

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
    mirror = DeltaMirror.of(lake, job.lake_options, storage_options)
    with storage_faults("refresh", lake.filesystem, lake.path):
        lake.create()
        with claim_lake(lake, job.lake_options.lease) as claim, ExitStack() as stack:
            connect = cache(lambda: stack.enter_context(job.cluster()))
            clear_remains(lake)
            data = pin(job.data, job.options)
            mark, pointer = fingerprint(data, job.options), lake.latest() or {}
            run = previous = lake.run(pointer["run"]).open() if pointer else None
            is_whole = previous is not None and previous.fault() is None
            if data.state is None:
                log.warning("The input's storage does not say when it changes, so it is read.")
            if force or data.state is None or pointer.get("fingerprint") != mark or not is_whole:
                connect()
                run = _fit_and_write(job, data, mark, previous, claim, mirror)
                with Stages()("publish"):
                    claim.confirm()
                    lake.publish(run.id, mark)
                    lake.rejected.remove()
                    # Readers may still be busy with the previous run.
                    prune(lake, job.lake_options.keep_runs, {run.id, (previous or run).id})
            assert run is not None
            if mirror and mirror.is_behind(run):
                connect()
                with job_engine(job.options.timeout) as engine:
                    mirror.follow(run, engine, claim.confirm)
    return run, run is not previous


def fingerprint(data: Pinned, options: Options) -> str:
    chosen = {name: v for name, v in options.recorded().items() if name not in OPERATIONAL}
    # What looks like a secret is hidden in the record: a metric's name, or a URL's query.
    chosen |= {"noise_correlation": options.noise_correlation, "where": options.where}
    chosen |= {"is_contest": options.is_contest}  # The record does not show a `better` as given.
    described = json.dumps([__version__, chosen, data.state], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()


def _fit_and_write(
    job: Refresh,
    data: Pinned,
    mark: str,
    previous: StoredRun | None,
    claim: Claim,
    mirror: DeltaMirror | None,
) -> StoredRun:
    from ebdask.report.page import render_page

    run = fit(data, job.options)
    if mirror:
        mirror.check(run.schema)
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
        stored = write_run(with_pooled_effect(run), folder, render_page, run_id)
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
            run.summary["comparison"] = compare(load_run(previous, run.tables.engine), run)
    except StorageError as error:
        # A damaged run is the best reason of all to publish a new one.
        log.warning("Not comparing with the previous run. %s", error)


def objections(
    summary: RunSummary, previous_rows: int | None, options: LakeOptions
) -> Iterator[str]:
    for warning in summary["warnings"]:
        if warning["code"] in options.reject_warnings:
            yield f"It has the warning {warning['code']!r}: {warning['message']}"
    if previous_rows and options.max_row_drop is not None:
        drop = (previous_rows - summary["rows"]) / previous_rows
        if drop > options.max_row_drop:
            yield (
                f"Its rows fell by {drop:.1%}, from {previous_rows:,} to {summary['rows']:,}, "
                f"and 'max_row_drop' allows {options.max_row_drop:.1%}."
            )
