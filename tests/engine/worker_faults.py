"""A worker's preload. A file in FAULT_FOLDER makes the first worker that gets there fail."""

import os
import signal
from pathlib import Path


def _strike(place):
    for name in ("SIGKILL", "SIGSTOP"):
        trigger = Path(os.environ["FAULT_FOLDER"], f"{name}-{place}")
        try:
            trigger.rename(trigger.with_name(f"struck-{os.getpid()}"))
        except FileNotFoundError:
            continue
        os.kill(os.getpid(), getattr(signal, name))


def dask_setup(worker):
    import xgboost

    from ebdask.io.store import disk

    update, write_file = xgboost.Booster.update, disk.write_file

    def update_or_fail(booster, matrix, iteration, *arguments, **keywords):
        if iteration == 3 and xgboost.collective.is_distributed():
            _strike("training")
        return update(booster, matrix, iteration, *arguments, **keywords)

    def write_or_fail(filesystem, path, content, wait):
        write_file(filesystem, path, content[: len(content) // 2], wait)
        _strike("write")
        write_file(filesystem, path, content, wait)

    xgboost.Booster.update, disk.write_file = update_or_fail, write_or_fail
