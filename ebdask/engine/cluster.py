"""Connect a command to a cluster, or start one."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ebdask.options.cluster import ClusterOptions


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the chosen cluster's client the active one. With none chosen, do nothing."""
    address = options.scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not (address or options.scheduler_file or options.workers):
        yield
        return
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if options.workers:
            cluster = LocalCluster(
                n_workers=options.workers,
                threads_per_worker=max(CPU_COUNT // options.workers, 1),
                memory_limit=options.memory_limit or "auto",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        elif options.scheduler_file:
            stack.enter_context(Client(scheduler_file=options.scheduler_file))
        else:
            stack.enter_context(Client(address))
        yield
