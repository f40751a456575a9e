"""Connect a command to a cluster, or start one."""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebdask.base.errors import ClusterError, InputError, counted
from ebdask.options.cluster import TLS_FILES, ClusterOptions

if TYPE_CHECKING:
    from distributed import Client

CLOSING_SECONDS = 5
log = logging.getLogger("ebdask")
#: Nobody watches these workers' dashboards, and sampling their stacks costs time.
LOCAL_SETTINGS = {"distributed.worker.profile.enabled": False}


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the chosen cluster's client the active one. With none chosen, do nothing."""
    address = options.scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not (address or options.scheduler_file or options.workers):
        if options.min_workers > 1 or options.uses_tls_files:
            raise InputError(
                "Options for a cluster were given, but no cluster: give 'scheduler' or "
                "'scheduler_file', or set DASK_SCHEDULER_ADDRESS."
            )
        yield
        return
    from distributed import Client

    with ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        if options.workers:
            client = Client(_local_cluster(options, stack))
        elif options.scheduler_file:
            client = _connect(_address_in(options.scheduler_file, options.connect_timeout), options)
        else:
            client = _connect(str(address), options)
        stack.callback(_close, client)
        _wait_for_workers(client, options)
        yield


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask installs its own log handler on import. Without it, records reach the command's."""
    logger = logging.getLogger("distributed")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [], True
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before


def _local_cluster(options: ClusterOptions, stack: ExitStack) -> Any:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    assert options.workers is not None
    log.info("Starting %s", counted(options.workers, "local worker"))
    stack.enter_context(dask.config.set(LOCAL_SETTINGS))
    try:
        cluster = LocalCluster(
            n_workers=options.workers,
            threads_per_worker=max(CPU_COUNT // options.workers, 1),
            memory_limit=options.memory_limit or "auto",
            # Left to itself, Dask serves HTTP on every interface, with or without a dashboard.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            preload=["ebdask.engine.local_worker"],
            silence_logs=logging.CRITICAL,
        )
    except (OSError, RuntimeError) as error:
        raise ClusterError(f"The local cluster did not start: {_root_cause(error)}") from error
    stack.callback(_close, cluster)
    return cluster


def _address_in(scheduler_file: str, timeout: float) -> str:
    """Dask itself would wait for this file without a time limit."""
    deadline = time.monotonic() + timeout
    while True:
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            return str(json.loads(Path(scheduler_file).expanduser().read_bytes())["address"])
        if time.monotonic() > deadline:
            raise ClusterError(
                f"No scheduler wrote its address to {scheduler_file} within {timeout:g} s."
            )
        time.sleep(0.2)


def _connect(address: str, options: ClusterOptions) -> "Client":
    from distributed import Client, Security
    from distributed.comm import get_address_host_port

    security = None
    if options.uses_tls_files:
        for name in TLS_FILES:
            if (path := getattr(options, name)) is not None and not os.access(path, os.R_OK):
                raise InputError(f"Cannot read {path}, given as {name!r}.")
        security = Security(
            require_encryption=True,
            tls_ca_file=options.tls_ca_file,
            tls_client_cert=options.tls_cert,
            tls_client_key=options.tls_key,
        )
        address = address if "://" in address else f"tls://{address}"
    try:
        get_address_host_port(address)
    except (ValueError, NotImplementedError):
        raise InputError(
            f"{address!r} is not a scheduler's address, such as tcp://scheduler:8786."
        ) from None
    try:
        return Client(address, security=security, timeout=options.connect_timeout)
    except (OSError, RuntimeError, TypeError) as error:
        raise ClusterError(
            f"Cannot reach the scheduler at {address} within {options.connect_timeout:g} s. Check "
            f"the address and any TLS settings. The cause: {_root_cause(error)}"
        ) from error


def _wait_for_workers(client: "Client", options: ClusterOptions) -> None:
    from ebdask.engine.health import asked

    wanted, deadline = options.min_workers, time.monotonic() + options.workers_timeout
    announced = None
    while (present := len(asked(client, client.nthreads, options.connect_timeout))) < wanted:
        if time.monotonic() > deadline:
            raise ClusterError(
                f"The scheduler has {present} of {counted(wanted, 'worker')} "
                f"after {options.workers_timeout:g} s."
            )
        if present != announced:
            log.info("Waiting for workers: %d of %d", present, wanted)
            announced = present
        time.sleep(0.2)
    log.info("Connected to %s with %s", client.scheduler.address, counted(present, "worker"))


def _close(connection: Any) -> None:
    # A cluster that will not close must not hide the job's own result.
    with suppress(Exception):
        connection.close(timeout=CLOSING_SECONDS)


def _root_cause(error: BaseException) -> str:
    while error.__cause__ is not None and str(error.__cause__):
        error = error.__cause__
    return str(error).rpartition(">: ")[2].splitlines()[0] if str(error) else type(error).__name__
