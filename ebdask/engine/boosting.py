"""Train one booster across the workers with `xgboost.dask`, surviving the loss of a worker."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from math import nan
from operator import getitem
from typing import Any

from dask.delayed import Delayed, delayed

from ebdask.base.errors import ClusterError, EbdaskError
from ebdask.engine.executor import ClusterEngine, WorkLostError, all_finished
from ebdask.engine.quiet import QuietParams

#: For each attempt, how long the workers may take to meet. If one dies before that, the others
#: wait this long for it; on a busy cluster they may need longer.
MEETING_SECONDS = (20, 40, 120, 360)
#: XGBoost submits its tasks as soon as it has locked their workers.
ABANDONED_LOCK_SECONDS = 10
log = logging.getLogger("ebdask")


@dataclass(frozen=True)
class Shares:
    """One task for each worker that trains. Each gives `data`, `label` and `weight`, not empty."""

    training: Sequence[Delayed]
    held_out: Sequence[Delayed]


@dataclass(frozen=True)
class BoostingCall:
    params: dict[str, Any]
    rounds: int
    features: int
    matrix_options: dict[str, Any]
    #: Cuts the rows into at most this many shares.
    deal: Callable[[int], Shares]
    #: Makes fresh callbacks, since they hold state from an attempt.
    callbacks: Callable[[], list[Any]]
    tracker_host: str | None
    tracker_port: int


def train_across_workers(engine: ClusterEngine, call: BoostingCall) -> tuple[bytes, int]:
    """The booster, and the number of workers that trained it, as they counted themselves."""
    # The import takes a second, which must not block the client's event loop.
    import xgboost.dask  # noqa: F401

    for attempt in count(1):
        try:
            booster = engine.watch(partial(_attempt, engine, call, MEETING_SECONDS[attempt - 1]))
            break
        # A lost worker surfaces as any of several exception types, from Dask or from XGBoost.
        except Exception as error:
            if isinstance(error, EbdaskError) and not isinstance(error, WorkLostError):
                raise
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            if attempt == len(MEETING_SECONDS):
                raise ClusterError(
                    f"Distributed training failed {attempt} times. Check that the workers can "
                    "reach each other and XGBoost's tracker, or set training to 'local'. "
                    f"The last error: {reason}"
                ) from error
            log.warning("Distributed training failed (%s). Trying this fold again.", reason)
        # The peers of a dead worker may exit too, and the scheduler must learn of it first.
        time.sleep(attempt)
    return bytes(booster.save_raw("ubj")), int(booster.attr("workers"))


async def _attempt(engine: ClusterEngine, call: BoostingCall, meeting_seconds: int) -> Any:
    from xgboost import collective
    from xgboost import dask as dxgb

    client = engine.client
    while not (workers := sorted(await client.nthreads())):
        await asyncio.sleep(0.2)
    shares = call.deal(len(workers))
    workers = workers[: len(shares.training)]
    training, held_out = (
        {
            worker: client.compute(task, workers=[worker], allow_other_workers=True)
            for worker, task in zip(workers, tasks, strict=False)
        }
        for tasks in (shares.training, shares.held_out)
    )
    await all_finished(client, [*training.values(), *held_out.values()])
    await _wait_until_unlocked(client, workers)
    config = collective.Config(
        retry=1,
        # Later than our own time limit, whose error names the stalled worker.
        timeout=int(engine.timeout) + 30,
        tracker_host_ip=call.tracker_host or await client.run_on_scheduler(_own_address),
        tracker_port=call.tracker_port,
        tracker_timeout=meeting_seconds,
    )
    plain = {name: value for name, value in call.matrix_options.items() if name != "max_bin"}
    trained = await dxgb.train(
        client,
        QuietParams({name: value for name, value in call.params.items() if name != "nthread"}),
        await _matrix(
            dxgb.DaskQuantileDMatrix, client, training, call.features, call.matrix_options
        ),
        call.rounds,
        evals=[
            (await _matrix(dxgb.DaskDMatrix, client, held_out, call.features, plain), "held_out")
        ]
        if held_out
        else [],
        callbacks=[_worker_counter(), *(call.callbacks() if held_out else [])],
        verbose_eval=False,
        coll_cfg=config,
    )
    return trained["booster"]


async def _matrix(
    kind: Any, client: Any, parts: dict[str, Any], features: int, options: dict[str, Any]
) -> Any:
    """A matrix whose parts are trained on by the workers that we chose.

    XGBoost would repack the parts in new tasks and train wherever those happen to run, which can
    leave one worker with everything. Only a private method prevents that. In a release that lacks
    it, the public interface gives as good a model, perhaps on fewer workers.
    """
    import dask.array as da

    placed = []

    class Placed(kind):
        async def _map_local_data(self, **_: Any) -> Any:
            if hasattr(self, "worker_map"):
                self.worker_map = {worker: [part] for worker, part in parts.items()}
                self.feature_weights = None
                placed.append(self)
            return self

    matrix = await Placed(client, da.empty((1, features)), **options)
    if placed:
        return matrix

    def joined(name: str, *columns: int) -> Any:
        pieces = (delayed(getitem)(part, name) for part in parts.values())
        return da.concatenate([da.from_delayed(p, (nan, *columns), "f4") for p in pieces])

    data = joined("data", features)
    return await kind(client, data, joined("label"), weight=joined("weight"), **options)


def _worker_counter() -> Any:
    from xgboost import collective
    from xgboost.callback import TrainingCallback

    class CountWorkers(TrainingCallback):
        def before_training(self, model: Any) -> Any:
            model.set_attr(workers=str(collective.get_world_size()))
            return model

    return CountWorkers()


def _own_address(dask_scheduler: Any) -> str:
    """The scheduler's own IP address. The client may know it only through a Service or tunnel."""
    from distributed.comm import get_address_host

    if dask_scheduler.address.startswith("inproc"):
        return "127.0.0.1"
    return str(socket.getaddrinfo(get_address_host(dask_scheduler.address), None)[0][4][0])


async def _wait_until_unlocked(client: Any, workers: list[str]) -> None:
    """XGBoost locks its workers without a lease, so a killed client would block them for good."""
    idle_since: dict[str, float] = {}
    while holders := await client.run_on_scheduler(_lock_holders, workers):
        now = time.monotonic()
        idle_since = {lock: idle_since.get(lock, now) for lock, busy in holders.items() if not busy}
        for lock, since in idle_since.items():
            if now - since > ABANDONED_LOCK_SECONDS:
                log.warning("Releasing the lock of a training call whose client is gone.")
                await client.scheduler.multi_lock_release(id=lock)
        await asyncio.sleep(0.2)


def _lock_holders(workers: list[str], dask_scheduler: Any) -> dict[str, bool]:
    """The locks on these workers, and whether any worker under each has a task."""
    locks, known = dask_scheduler.extensions["multi_locks"], dask_scheduler.workers
    return {
        lock: any(known[name].processing for name in locks.requests[lock] if name in known)
        for worker in workers
        for lock in locks.locks.get(worker, [])[:1]
    }
