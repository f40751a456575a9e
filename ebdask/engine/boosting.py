"""Train one booster across the workers with `xgboost.dask`, surviving the loss of a worker."""

import logging
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from ebdask.engine.collections import as_dask_arrays
from ebdask.engine.executor import ClusterEngine
from ebdask.engine.partitions import Partitions
from ebdask.errors import ClusterError

ATTEMPTS = 3
log = logging.getLogger("ebdask")


@dataclass(frozen=True)
class BoostingCall:
    """Arguments for XGBoost. Partitions are (features, label, weight), with rows first."""

    params: dict[str, Any]
    rounds: int
    matrix_options: dict[str, Any]
    training: Partitions[Any]
    held_out: Partitions[Any] | None
    #: Makes fresh callbacks, since they hold state from an attempt.
    callbacks: Any


def train_across_workers(
    engine: ClusterEngine, call: BoostingCall, tracker_host: str | None, tracker_port: int
) -> tuple[bytes, int]:
    """The booster, and the number of workers that trained it."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            return _attempt(engine, call, tracker_host, tracker_port)
        except ClusterError:
            raise
        # A lost worker surfaces as any of several exception types, from Dask or from XGBoost.
        except Exception as error:
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            if attempt == ATTEMPTS:
                raise ClusterError(
                    f"Distributed training failed {ATTEMPTS} times, last with: {reason}"
                ) from error
            log.warning("Distributed training failed (%s). Trying this fold again.", reason)
    raise AssertionError("The last attempt returns or raises.")


def _attempt(
    engine: ClusterEngine, call: BoostingCall, tracker_host: str | None, tracker_port: int
) -> tuple[bytes, int]:
    from xgboost import collective
    from xgboost import dask as dxgb
    from xgboost.callback import TrainingCallback

    class CountWorkers(TrainingCallback):
        def before_training(self, model: Any) -> Any:
            model.set_attr(workers=str(collective.get_world_size()))
            return model

    client = engine.client
    if tracker_host is None and client.scheduler.address.split("://")[-1].startswith("127."):
        tracker_host = "127.0.0.1"
    seconds = max(int(engine.timeout), 1)
    config = collective.Config(
        retry=1, timeout=seconds, tracker_host_ip=tracker_host, tracker_port=tracker_port or None
    )
    features, label, weight = _spread(engine, call.training)
    matrix = dxgb.DaskQuantileDMatrix(client, features, label, weight=weight, **call.matrix_options)
    evals = []
    if call.held_out is not None:
        features, label, weight = _spread(engine, call.held_out)
        options = {name: v for name, v in call.matrix_options.items() if name != "max_bin"}
        evals = [(dxgb.DaskDMatrix(client, features, label, weight=weight, **options), "held_out")]
    booster = dxgb.train(
        client,
        {name: value for name, value in call.params.items() if name != "nthread"},
        matrix,
        call.rounds,
        evals=evals,
        callbacks=[CountWorkers(), *call.callbacks()],
        verbose_eval=False,
        coll_cfg=config,
    )["booster"]
    return bytes(booster.save_raw("ubj")), int(booster.attr("workers"))


def _spread(engine: ClusterEngine, partitions: Partitions[Any]) -> list[Any]:
    """Deal the partitions out, since only workers that already hold data take part."""
    from distributed import futures_of

    client = engine.client
    client.wait_for_workers(1, timeout=engine.timeout)
    dealt = zip(futures_of(engine.keep(partitions.tasks)), cycle(sorted(client.nthreads())))
    placed = [
        client.submit(tuple, future, workers=[worker], allow_other_workers=True, pure=False)
        for future, worker in dealt
    ]
    engine.wait(placed)
    from dask.delayed import delayed

    return as_dask_arrays(Partitions(engine, [delayed(future) for future in placed]))
