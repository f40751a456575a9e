"""The functions that users call."""

import os
from typing import Any

from ebdask.api.result import Result
from ebdask.base.errors import InputError
from ebdask.engine.executor import active_engine
from ebdask.io.locations import folder_of
from ebdask.io.store.finding import open_run
from ebdask.io.store.run import load_run
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.lake import LakeOptions
from ebdask.options.signature import Table, takes_table_and
from ebdask.options.writing import WriteOptions
from ebdask.pipeline.jobs import fit


@takes_table_and(Options)
def shrink(data: Table, **options: Any) -> Result:
    """Shrink each row's estimate toward what the other rows and its covariates predict.

    `data` is a file, folder, glob or URL, a Delta or Iceberg table, a pandas, Polars or Dask
    DataFrame, or an Arrow table:

        shrink(tests, id="experiment_id", estimate="lift", se="lift_se", covariates=["country"])

    The work runs on the active Dask client, or else on this process's threads.
    """
    for name in options:
        if any(name in group.declared() for group in (ClusterOptions, WriteOptions, LakeOptions)):
            raise InputError(
                f"Option {name!r} is a flag and a job-file key, but no keyword of `shrink`. In "
                "Python, start a Dask client for a cluster, and give `overwrite` to `write`."
            )
    return Result.of(fit(data, Options.parse(options)), data)


def read(
    location: str | os.PathLike[str],
    *,
    allow_pickle: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Result:
    """Open a run folder, or a lake's published run.

    `allow_pickle` consents to loading a custom regressor, which can run any code.
    """
    stored = open_run(*folder_of(location, storage_options))
    return Result(load_run(stored, active_engine(), allow_pickle))
