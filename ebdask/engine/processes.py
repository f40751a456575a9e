"""Spread many small calls over processes. They are mostly Python, so threads would take turns."""

import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, TypeVar

import psutil

from ebdask.engine import local_worker
from ebdask.engine.tuning import tuned

T = TypeVar("T")
#: A process takes about a second to start, which so many calls repay.
CALLS_PER_PROCESS = 12
log = logging.getLogger("ebdask")


def useful_processes(calls: int, cores: int) -> int:
    """1 if they should stay in this process. A daemon, such as Celery's worker, can start none."""
    is_daemon = multiprocessing.current_process().daemon
    return 1 if is_daemon else max(min(cores, calls // CALLS_PER_PROCESS), 1)


def in_processes(
    function: Callable[..., T], calls: Sequence[tuple[Any, ...]], processes: int
) -> list[T]:
    """Unlike Python's own, loky's processes do not run the user's script again."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    try:
        pool = ProcessPoolExecutor(processes, initializer=_prepare, initargs=(os.getpid(),))
        try:
            futures = [pool.submit(_tuned_call, function, *call) for call in calls]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(kill_workers=True)
    except (BrokenProcessPool, OSError, NotImplementedError) as error:
        log.warning("Helper processes failed (%.200s). This one does their work.", error)
        return [function(*call) for call in calls]


def _prepare(parent: int) -> None:
    local_worker.prepare_child_process()
    import_module("ebdask.engine.without_sklearn")
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """A parent that is killed cannot end its helpers."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _tuned_call(function: Callable[..., T], *arguments: Any) -> T:
    with tuned():
        return function(*arguments)
