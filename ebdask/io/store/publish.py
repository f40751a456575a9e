"""Put a run at an output path and find it there. Whenever we die, the old or the new is whole.

The new run is written to a work folder. On a local disk the two folders then swap in one step.
Elsewhere the new run is copied in from `OUTPUT/.ebdask/new`, which stands in for OUTPUT, to
readers and to the next writer, for as long as OUTPUT has no `run.json`.
"""

import os
import posixpath
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from fsspec import AbstractFileSystem

from ebdask.base.errors import InputError, StorageError, counted
from ebdask.base.progress import Stages
from ebdask.io.faults import is_local, storage_faults
from ebdask.io.store import disk
from ebdask.io.store.claim import claimed
from ebdask.io.store.lake_folder import Lake, enclosing_lake
from ebdask.io.store.run_folder import REPORT, SUMMARY, RunFolder, StoredRun

WORK = ".ebdask"
_DISPOSABLE = re.compile(rf"\{WORK}/.*|\{disk.TEMPORARY}\w+|(.*/)?(\.DS_Store|Thumbs\.db)")
_RUN_FILE = re.compile(
    rf"{REPORT}|estimates/part-[\w-]+\.parquet|model/[\w-]+\.(json|parquet|ubj|pickle)"
)
#: Each further try means that a writer replaced the run while we looked.
TRIES = 5


def run_at(target: RunFolder) -> StoredRun | None:
    """The run at an output path, even while it is being copied in."""
    return target.open() or _stand_in(target).open() or target.open()


def check_output(target: RunFolder, overwrite: bool) -> None:
    filesystem, path = target.filesystem, target.path
    with storage_faults("write to", filesystem, path):
        if lake := enclosing_lake(filesystem, path):
            raise InputError(
                f"{target} belongs to the lake {lake}, which only `ebdask refresh` changes. "
                "Write somewhere else."
            )
        names = [n for n in disk.names_in(filesystem, path) if not _DISPOSABLE.fullmatch(n)]
        run = run_at(target)
        if run is None:
            if set(names) - {WORK} or filesystem.isfile(path):
                raise InputError(
                    f"{target} exists and is not a run folder, so it is never replaced."
                )
            return
        if not overwrite:
            raise InputError(f"{target} already holds a run. Pass --overwrite to replace it.")
        found = (n for n in disk.sizes_below(filesystem, path) if not _DISPOSABLE.fullmatch(n))
        if run.folder == target:
            extras = sorted(set(found) - {SUMMARY, *run.files})
        else:
            extras = sorted(name for name in found if not _RUN_FILE.fullmatch(name))
    if extras:
        raise InputError(
            f"{target} holds {counted(len(extras), 'file')} that its run did not write (first: "
            f"{extras[0]}). Move such files away, since replacing the run would delete them."
        )


@contextmanager
def staged(target: RunFolder, overwrite: bool) -> Iterator[RunFolder]:
    """A folder to fill, which then takes the target's place."""
    check_output(target, overwrite)
    filesystem, work = target.filesystem, _work_folder(target)
    stage = RunFolder(filesystem, f"{work}/new")
    with storage_faults("write to", filesystem, target.path):
        try:
            with claimed(filesystem, work, str(target)) as claim:
                _recover(target, stage)
                try:
                    yield stage
                    with Stages()("publish"):
                        claim.confirm()
                        if stage != _stand_in(target) or target.open():
                            check_output(target, overwrite)
                        _replace(target, stage)
                except BaseException:
                    # The first error is the one to report, and the next writer recovers too.
                    with suppress(Exception):
                        claim.confirm()
                        _recover(target, stage)
                    raise
                _recover(target, stage)
        finally:
            for folder in (work, f"{target.path}/{WORK}") if is_local(filesystem) else ():
                with suppress(OSError):
                    os.rmdir(folder)


def _stand_in(target: RunFolder) -> RunFolder:
    return RunFolder(target.filesystem, f"{target.path}/{WORK}/new")


def _work_folder(target: RunFolder) -> str:
    """Beside the target where that can be renamed, and otherwise inside it."""
    path, (parent, name) = target.path, posixpath.split(target.path)
    if is_local(target.filesystem):
        is_in_use = os.path.ismount(path) or f"{os.getcwd()}/".startswith(f"{path}/")
        if not os.path.exists(path) or (os.access(parent, os.W_OK) and not is_in_use):
            return f"{parent}/.{name}{WORK}"
    return f"{path}/{WORK}"


def _replace(target: RunFolder, stage: RunFolder) -> None:
    filesystem, stand_in = target.filesystem, _stand_in(target)
    if stage != stand_in:
        if not os.path.exists(target.path):
            os.rename(stage.path, target.path)
            is_in_place = True
        else:
            shutil.copymode(target.path, stage.path)
            is_in_place = disk.exchange(stage.path, target.path)
        if is_in_place:
            disk.sync_folder(filesystem, posixpath.dirname(target.path))
            return
        run = stage.open()
        assert run is not None
        _copy(run, stand_in)
    disk.remove_file(filesystem, f"{target.path}/{SUMMARY}")
    disk.sync_folder(filesystem, target.path)


def _recover(target: RunFolder, stage: RunFolder) -> None:
    """Copy in a run that stands in for the target, and clear what is left in the work folders."""
    filesystem, stand_in = target.filesystem, _stand_in(target)
    if target.open() is None and (run := stand_in.open()):
        for name in disk.sizes_below(filesystem, target.path):
            if _RUN_FILE.fullmatch(name) or name.startswith(disk.TEMPORARY):
                disk.remove_file(filesystem, f"{target.path}/{name}")
        _copy(run, target)
    stand_in.remove()
    stage.remove()


def _copy(run: StoredRun, to: RunFolder) -> None:
    for folder in ("estimates", "model"):
        disk.make_folder(to.filesystem, f"{to.path}/{folder}")
    sources, copies = (
        [f"{folder.path}/{name}" for name in run.files] for folder in (run.folder, to)
    )
    disk.duplicate(to.filesystem, sources, copies)
    to.seal(run.summary)


def open_run(filesystem: AbstractFileSystem, path: str) -> StoredRun:
    """The run folder at `path`, or the published run of the lake there."""
    with storage_faults("read", filesystem, path):
        run = _find(filesystem, path)
        for _ in range(TRIES):
            if (fault := run.fault()) is None:
                return run
            # A writer may have replaced the run between our two looks.
            run, before = _find(filesystem, path), run
            if run == before:
                raise StorageError(f"The run at {run.folder} is damaged: {fault}.")
    raise StorageError(f"The run at {run.folder} keeps being replaced. Read it again later.")


def _find(filesystem: AbstractFileSystem, path: str) -> StoredRun:
    folder, lake = RunFolder(filesystem, path), Lake(filesystem, path)
    if run := run_at(folder):
        return run
    if not lake.exists():
        raise InputError(
            f"There is no run at {folder}: it has no run.json, and is not a lake. Give the folder "
            "that a run wrote."
        )
    pointer = lake.latest()
    while pointer is not None:
        if run := lake.run(pointer["run"]).open():
            return run
        if (newer := lake.latest()) == pointer:
            raise StorageError(
                f"The lake {lake} has lost its published run, {pointer['run']}. "
                "Refresh it, or use `ebdask rollback`."
            )
        pointer = newer
    raise InputError(f"The lake {lake} has no published run yet.")
