"""Put a run at an output path without harming what is there."""

from collections.abc import Iterator
from contextlib import contextmanager
from uuid import uuid4

from ebdask.errors import InputError
from ebdask.store.run_folder import RunFolder


def check_output(target: RunFolder, overwrite: bool) -> None:
    filesystem, path = target.filesystem, target.path
    if not filesystem.exists(path) or (filesystem.isdir(path) and not filesystem.ls(path)):
        return
    if not target.is_run():
        raise InputError(f"{path} exists and is not a run folder, so it is never replaced.")
    if not overwrite:
        raise InputError(f"{path} already holds a run. Pass --overwrite to replace it.")


@contextmanager
def staged(target: RunFolder, overwrite: bool) -> Iterator[RunFolder]:
    """A folder to fill, which then takes the target's place."""
    check_output(target, overwrite)
    filesystem, (parent, _, name) = target.filesystem, target.path.rpartition("/")
    stage, old = (f"{parent}/.{name}.{kind}-{uuid4().hex[:8]}" for kind in ("new", "old"))
    try:
        yield RunFolder(filesystem, stage)
        if filesystem.exists(target.path):
            filesystem.mv(target.path, old, recursive=True)
        filesystem.mv(stage, target.path, recursive=True)
        if filesystem.exists(old):
            filesystem.rm(old, recursive=True)
    finally:
        if filesystem.exists(stage):
            filesystem.rm(stage, recursive=True)
