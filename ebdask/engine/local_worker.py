"""Preloaded by the workers that a command starts."""

import os
import signal
from typing import Any

from ebdask.engine.tuning import keep_freed_memory, release_freed_memory

PAUSE_CHECK_MILLISECONDS = 500


def dask_setup(worker: Any) -> None:
    from distributed import Status
    from tornado.ioloop import PeriodicCallback

    def release_if_paused() -> None:
        """Dask counts the freed memory that we keep, so a paused worker might never resume."""
        if worker.status == Status.paused:
            release_freed_memory()

    prepare_child_process()
    check = PeriodicCallback(release_if_paused, PAUSE_CHECK_MILLISECONDS)
    worker.periodic_callbacks["ebdask-release"] = check


def prepare_child_process() -> None:
    # Ctrl-C reaches the whole process group, but the command closes its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_freed_memory()
    # They share the command's terminal. Errors travel with the tasks.
    with open(os.devnull, "w") as nowhere:
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
