"""Options that say where a command runs, and how it logs."""

from typing import Any, Literal

from ebdask.base.errors import InputError
from ebdask.options.base import SECONDS, TEXT, Kind, OptionGroup, option, whole

#: The ways to choose a cluster.
PLACES = ("scheduler", "scheduler_file", "workers")
TLS_FILES = ("tls_ca_file", "tls_cert", "tls_key")
LEAST_MEMORY = 200 * 10**6


def _memory(value: Any) -> int:
    from dask.utils import parse_bytes

    if not isinstance(value, str | int) or parse_bytes(value) < LEAST_MEMORY:
        raise ValueError
    return parse_bytes(value)


class ClusterOptions(OptionGroup):
    scheduler: str | None = option(
        "A Dask scheduler's address. Default: DASK_SCHEDULER_ADDRESS, if set.", TEXT, default=None
    )
    scheduler_file: str | None = option(
        "Instead: the file that the scheduler wrote.", TEXT, default=None
    )
    workers: int | None = option("Instead: start this many local workers.", whole(1), default=None)
    memory_limit: int | None = option(
        "For each local worker, such as 2GiB.",
        Kind("SIZE", "a size of at least 200MB, such as 2GiB", _memory),
        default=None,
    )
    connect_timeout: float = option("Seconds to wait for the scheduler.", SECONDS, default=30.0)
    min_workers: int = option(
        "Start once the scheduler has this many workers.", whole(0), default=1
    )
    workers_timeout: float = option("Seconds to wait for those workers.", SECONDS, default=600.0)
    tls_ca_file: str | None = option(
        "For a tls:// scheduler. Default: Dask's settings.", TEXT, default=None
    )
    tls_cert: str | None = option("This client's certificate.", TEXT, default=None)
    tls_key: str | None = option(
        "Its private key, unless the certificate holds it.", TEXT, default=None
    )
    log_format: Literal["auto", "text", "json"] = option(
        "auto shows live progress on a terminal.", default="auto"
    )

    def __post_init__(self) -> None:
        chosen = [name for name in PLACES if getattr(self, name) is not None]
        if len(chosen) > 1:
            raise InputError(f"Give one cluster only, not both {chosen[0]!r} and {chosen[1]!r}.")
        if self.memory_limit is not None and self.workers is None:
            raise InputError("Option 'memory_limit' is for local workers: give 'workers' too.")
        if self.workers is not None and self.min_workers > self.workers:
            raise InputError(f"Cannot wait for {self.min_workers} of {self.workers} local workers.")
        if self.uses_tls_files and self.workers is not None:
            raise InputError("The TLS options are for a remote scheduler, not for local 'workers'.")
        if self.uses_tls_files and not (self.tls_ca_file and self.tls_cert):
            raise InputError("Options 'tls_ca_file' and 'tls_cert' go together: give both.")

    @property
    def uses_tls_files(self) -> bool:
        return any(getattr(self, name) is not None for name in TLS_FILES)
