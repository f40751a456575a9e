"""Find the run that a location names, and check that it is whole."""

from fsspec import AbstractFileSystem

from ebdask.base.errors import InputError, StorageError
from ebdask.io.faults import storage_faults
from ebdask.io.store.lake_folder import Lake
from ebdask.io.store.publish import run_at
from ebdask.io.store.run_folder import RunFolder, StoredRun

#: Each further try means that a writer replaced the run while we looked.
TRIES = 5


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
