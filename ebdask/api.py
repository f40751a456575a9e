"""The functions that users call."""

import os
from functools import partial
from typing import Any

from ebdask.engine.executor import active_engine, job_engine
from ebdask.job.fit import fit
from ebdask.locations import folder_of
from ebdask.options.fitting import Options
from ebdask.result import Result
from ebdask.store.opening import open_run


def shrink(data: Any, **options: Any) -> Result:
    """Shrink each row's estimate toward what the other rows and its covariates predict.

    `data` is a file, folder, glob or URL, a pandas or Dask DataFrame, or an Arrow table. The
    options are those of `ebdask run --help`, with underscores:

        shrink(tests, id="experiment_id", estimate="lift", se="lift_se", covariates=["country"])

    The work runs on the active Dask client, or else on this process's threads.
    """
    parsed = Options.parse(options)
    with job_engine(parsed.timeout) as engine:
        return Result.of(*fit(data, parsed, engine), data)


def read(
    location: str | os.PathLike[str],
    *,
    allow_pickle: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Result:
    """Open a run folder, or a lake's newest run.

    `allow_pickle` consents to loading a custom regressor, which can run any code.
    """
    run = open_run(*folder_of(location, storage_options))
    return Result(run.outcome(active_engine()), partial(run.model, allow_pickle))
