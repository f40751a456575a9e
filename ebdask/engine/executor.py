"""Where tasks run: on the active Dask client, or on this process's threads."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT

from ebdask.engine.spill import Shelf
from ebdask.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client, Future


class Engine:
    """Runs tasks on Dask's threads, in this process."""

    client: "Client | None" = None
    workers: int = 1
    threads: int = CPU_COUNT

    def compute(self, tasks: Sequence[Delayed]) -> list[Any]:
        return list(dask.compute(*tasks, scheduler="threads", num_workers=self.threads))

    def keep(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Run the tasks now, and return cheap tasks that give their results again."""
        put = delayed(Shelf().put, pure=False)
        return [delayed(get, pure=False)() for get in self.compute([put(task) for task in tasks])]


class ClusterEngine(Engine):
    """Runs tasks on a cluster, which recomputes whatever a lost worker held."""

    client: "Client"

    def __init__(self, client: "Client", timeout: float) -> None:
        self.client = client
        self.timeout = timeout
        threads = client.nthreads()
        self.workers = max(len(threads), 1)
        self.threads = max(sum(threads.values()), 1)

    def compute(self, tasks: Sequence[Delayed]) -> list[Any]:
        with _large_graphs_allowed():
            futures = self.client.compute(list(tasks))
        self.wait(futures)
        return list(self.client.gather(futures))

    def keep(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        from distributed import futures_of

        with _large_graphs_allowed():
            kept = self.client.persist(list(tasks))
        self.wait(futures_of(kept))
        return list(kept)

    def wait(self, futures: "Sequence[Future]") -> None:
        """Block until all are done; raise the first failure, or when nothing moves."""
        from distributed import wait

        pending, last_progress = set(futures), time.monotonic()
        while pending:
            with suppress(TimeoutError):
                wait(pending, timeout=1)
            done = {future for future in pending if future.done()}
            for future in done:
                if future.status != "finished":
                    future.result()
            pending -= done
            if done:
                last_progress = time.monotonic()
            elif time.monotonic() - last_progress > self.timeout:
                raise ClusterError(f"The cluster made no progress for {self.timeout:g} s.")


def active_engine(timeout: float = 600.0) -> Engine:
    """The active client's engine, or else the threads'."""
    # Without `distributed` imported there can be no client, and importing it is slow.
    if "distributed" in sys.modules:
        from distributed import get_client

        try:
            client = get_client()
        except ValueError:
            return Engine()
        return ClusterEngine(client, timeout)
    return Engine()


@contextmanager
def job_engine(timeout: float = 600.0) -> Iterator[Engine]:
    """The active engine, with linear algebra on one thread, since tasks already fill the cores."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield active_engine(timeout)


@contextmanager
def _large_graphs_allowed() -> Iterator[None]:
    # Models and in-memory tables travel in the graph on purpose: scattered data would be lost
    # for good with the worker that held it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        yield
