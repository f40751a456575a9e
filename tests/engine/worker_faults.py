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

    update, writing = xgboost.Booster.update, disk.writing

    def update_or_fail(booster, matrix, iteration, *arguments, **keywords):
        if iteration == 3 and xgboost.collective.is_distributed():
            _strike("training")
        return update(booster, matrix, iteration, *arguments, **keywords)

    def write_or_fail(filesystem, path):
        with writing(filesystem, path) as stream:
            stream.write(b"PAR1, and half of the rest")
        _strike("write")
        return writing(filesystem, path)

    xgboost.Booster.update, disk.writing = update_or_fail, write_or_fail
