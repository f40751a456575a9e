"""Options that say where a command runs, and how it logs."""

from dataclasses import dataclass

from ebdask.options.base import TEXT, OptionGroup, option, whole


@dataclass(frozen=True)
class ClusterOptions(OptionGroup):
    scheduler: str | None = option(
        None, TEXT, "A Dask scheduler's address. Default: DASK_SCHEDULER_ADDRESS, if set."
    )
    scheduler_file: str | None = option(None, TEXT, "Instead: the file that the scheduler wrote.")
    workers: int | None = option(None, whole(1), "Instead: start this many local workers.")
    memory_limit: str | None = option(None, TEXT, "For each local worker, such as 2GiB.")
