"""Preloaded by the workers that a command starts."""

import os
import signal

from ebdask.engine.tuning import keep_freed_memory


def dask_setup(worker: object) -> None:
    # Ctrl-C reaches the whole process group, but the command closes its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_freed_memory()
    # They share the command's terminal. Errors travel with the tasks.
    with open(os.devnull, "w") as nowhere:
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
