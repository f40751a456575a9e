"""Preloaded by the workers that a command starts, which share its terminal."""

import os
import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    # Ctrl-C reaches the whole process group, but the command closes its workers itself.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # XGBoost prints from every worker, whatever its verbosity. Errors travel with the tasks.
    with open(os.devnull, "w") as nowhere:
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
