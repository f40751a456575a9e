"""Wait on a cluster without hanging."""

import asyncio
import concurrent.futures
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

from ebdask.base.errors import ClusterError, InputError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
#: An idle worker's own bookkeeping takes a few percent of a core, with brief spikes.
BUSY_PERCENT, BUSY_LOOKS = 12, 3
SILENT_SECONDS = 5
UNWIND_SECONDS = 3
NAMED_WORKERS = 5


@dataclass(frozen=True)
class Activity:
    """The scheduler's view of one client's work."""

    unfinished: int
    is_computing: bool
    workers: int
    holders: list[str]
    silent: list[str]

    def explanation(self) -> str:
        if not self.workers:
            return "It has no workers."
        if self.silent:
            return f"No heartbeat came from {listed(self.silent)}."
        if self.holders:
            return f"Tasks are waiting, without using the CPU, on {listed(self.holders)}."
        return "No worker has taken up the work."


def require_running(client: "Client") -> None:
    if client.status != "running":
        raise ClusterError("The Dask client has lost its scheduler, or was closed.")
    if client.asynchronous:
        raise InputError(
            "The Dask client is asynchronous, and ebdask would block its event loop. Call ebdask "
            "from a thread, as in `await asyncio.to_thread(ebdask.shrink, table, ...)`."
        )


def asked(client: "Client", ask: Callable[[], Awaitable[T]], timeout: float) -> T:
    """The scheduler's answer to one of Dask's own questions. Unlike `watched`, it sends no code."""
    require_running(client)

    async def run() -> T:
        return await ask()

    try:
        return cast(T, client.sync(run, callback_timeout=timeout))
    except OSError as error:
        raise _no_answer(timeout) from error


def watched(client: "Client", start: Callable[[], Awaitable[T]], timeout: float) -> T:
    """The result of `start()`, which runs in the client's event loop.

    It is cancelled on an interrupt, and when for `timeout` seconds none of the client's tasks
    has finished or used the CPU.
    """
    require_running(client)
    unwound: concurrent.futures.Future[None] = concurrent.futures.Future()

    async def run() -> T:
        try:
            return await start()
        finally:
            unwound.set_result(None)

    loop: Any = client.loop
    work = asyncio.run_coroutine_threadsafe(run(), loop.asyncio_loop)
    try:
        _watch(client, work, timeout)
        return work.result()
    except BaseException:
        # Unwinding releases any lock that the work holds on the scheduler.
        work.cancel()
        concurrent.futures.wait([unwound], UNWIND_SECONDS)
        raise
    finally:
        del work


def _watch(client: "Client", work: concurrent.futures.Future[Any], timeout: float) -> None:
    last_progress, unfinished, busy_looks = time.monotonic(), None, 0
    while not concurrent.futures.wait([work], min(timeout / (2 * BUSY_LOOKS), 2)).done:
        require_running(client)
        try:
            activity = client.run_on_scheduler(
                _activity_probe(), client.id, callback_timeout=timeout
            )
        except OSError as error:
            raise _no_answer(timeout) from error
        activity = Activity(*activity)
        busy_looks = busy_looks + 1 if activity.is_computing else 0
        if activity.unfinished != unfinished or busy_looks >= BUSY_LOOKS:
            last_progress, unfinished = time.monotonic(), activity.unfinished
        elif time.monotonic() - last_progress > timeout:
            raise ClusterError(
                f"The cluster made no progress for {timeout:g} s. {activity.explanation()} "
                "If that is expected, raise the 'timeout' option."
            )


def _no_answer(timeout: float) -> ClusterError:
    return ClusterError(f"The scheduler has stopped answering (time limit: {timeout:g} s).")


# The probe is a nested function, which travels by value: the other side may lack ebdask.
def _activity_probe() -> Callable[..., tuple[Any, ...]]:
    def probe(client_id: str, dask_scheduler: Any) -> tuple[Any, ...]:
        client = dask_scheduler.clients.get(client_id)
        unfinished, frontier = set(), list(client.wants_what if client else ())
        while frontier:
            task = frontier.pop()
            if task not in unfinished and task.state not in ("memory", "erred"):
                unfinished.add(task)
                frontier.extend(task.dependencies)
        workers = set(dask_scheduler.workers.values())
        holders = {task.processing_on for task in unfinished if task.processing_on}
        silent = {worker for worker in workers if time.time() - worker.last_seen > SILENT_SECONDS}
        # Work that no worker holds yet is queued behind whatever else the cluster is doing.
        loads = (worker.metrics.get("cpu", 0) for worker in (holders or workers) - silent)
        is_computing = max(loads, default=0) > BUSY_PERCENT
        names = (sorted(worker.address for worker in group) for group in (holders, silent))
        return len(unfinished), is_computing, len(workers), *names

    return probe


def listed(names: list[str]) -> str:
    more = len(names) - NAMED_WORKERS
    return ", ".join(names[:NAMED_WORKERS]) + (f" and {more} more" if more > 0 else "")
