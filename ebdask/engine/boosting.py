"""Where trees are trained: on one worker, or across them with `xgboost.dask`, surviving losses."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, pairwise
from math import nan
from operator import getitem
from typing import Any, cast

import numpy as np
from dask.delayed import Delayed, delayed

from ebdask.base.arrays import Floats, Integers
from ebdask.base.errors import ClusterError, EbdaskError
from ebdask.engine.executor import ClusterEngine, Engine, WorkLostError, all_finished
from ebdask.engine.partitions import Partitions, task
from ebdask.engine.quiet import QuietParams
from ebdask.model.means.protocol import TreeJob
from ebdask.model.means.trees import TreeData, TreeSpec, train
from ebdask.options.fitting import Options

#: For each attempt, how long the workers may take to meet. If one dies before that, the others
#: wait this long for it; on a busy cluster they may need longer.
MEETING_SECONDS = (20, 40, 120, 360)
#: Where nobody asked for distributed training, one worker takes over after these.
UNASKED_MEETING_SECONDS = (20, 20, 20, 20)
#: With fewer rows in a booster, its workers would spend longer talking than they save.
DISTRIBUTED_ROWS = 500_000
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


class TrainingFailedError(ClusterError):
    """Every attempt to train across the workers failed."""


def train_across_workers(
    engine: ClusterEngine, call: BoostingCall, waits: Sequence[int]
) -> tuple[bytes, int]:
    """The booster, and the number of workers that trained it, as they counted themselves."""
    # The import takes a second, which must not block the client's event loop.
    import xgboost.dask  # noqa: F401

    for attempt in count(1):
        try:
            booster = engine.watch(partial(_attempt, engine, call, waits[attempt - 1]))
            break
        # A lost worker surfaces as any of several exception types, from Dask or from XGBoost.
        except Exception as error:
            if isinstance(error, EbdaskError) and not isinstance(error, WorkLostError):
                raise
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            if attempt == len(waits):
                raise TrainingFailedError(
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


@dataclass
class Trainer:
    engine: Engine
    options: Options
    models: int
    #: The most workers that have trained one booster together; 0 if none was distributed.
    workers_used: int = 0

    def boost(self, jobs: Sequence[TreeJob]) -> list[bytes]:
        is_asked, done = self.options.training == "distributed", {}
        waits = MEETING_SECONDS if is_asked else UNASKED_MEETING_SECONDS
        try:
            # In turn, since each call takes a lock on every worker.
            for place, (data, spec, rows) in enumerate(jobs):
                if is_asked or self._distributing_pays(rows):
                    done[place] = self._across_workers(cast(Partitions, data), spec, waits)
        except TrainingFailedError as error:
            if is_asked:
                raise
            log.warning("%s Each model is now trained on one worker.", error)
        tasks = {}
        for place in sorted(set(range(len(jobs))) - set(done)):
            parts = cast(Partitions[TreeData], jobs[place].data)
            whole = parts if len(parts) == 1 else parts.merged(TreeData.concat, fan_in=64)
            [tasks[place]] = whole.map(train, jobs[place].spec).side_by_side(place).tasks
        done |= zip(tasks, self.engine.compute(list(tasks.values())), strict=True)
        return [done[place] for place in range(len(jobs))]

    def _distributing_pays(self, rows: int) -> bool:
        """By the workers that are there now. XGBoost's own traffic would bypass a cluster's TLS."""
        engine = self.engine
        is_possible = self.options.training == "auto" and rows >= DISTRIBUTED_ROWS
        if not (is_possible and isinstance(engine, ClusterEngine)):
            return False
        engine.check()
        return engine.workers > self.models and not engine.is_encrypted

    def _across_workers(
        self, data: Partitions[TreeData], spec: TreeSpec, waits: Sequence[int]
    ) -> bytes:
        assert isinstance(self.engine, ClusterEngine)
        data = data.keep()
        counts = np.array(data.map(_count_rows).collect())
        call = BoostingCall(
            spec.params,
            spec.rounds,
            len(spec.feature_types),
            spec.matrix_options(),
            partial(_deal, data, counts, spec.least_gain is not None),
            spec.callbacks,
            self.options.tracker_host,
            self.options.tracker_port,
        )
        model, workers = train_across_workers(self.engine, call, waits)
        self.workers_used = max(self.workers_used, workers)
        return model


def _count_rows(data: TreeData) -> tuple[int, int]:
    held_out = int(np.count_nonzero(data.held_out))
    return len(data) - held_out, held_out


def _deal(data: Partitions[TreeData], counts: Integers, stops_early: bool, workers: int) -> Shares:
    """Equal shares of the training rows, and of the held-out rows, however they are partitioned."""
    training, held_out = counts.T
    stops_early = stops_early and bool(held_out.any())
    shares = int(min(workers, training.sum(), held_out.sum() if stops_early else workers))
    return Shares(
        _cut(data, training, shares, held_out=False),
        _cut(data, held_out, shares, held_out=True) if stops_early else [],
    )


def _cut(data: Partitions[TreeData], rows: Integers, shares: int, held_out: bool) -> list[Delayed]:
    starts = np.cumsum(rows) - rows
    tasks = []
    for low, high in pairwise(np.arange(shares + 1) * rows.sum() // shares):
        used = np.flatnonzero((rows > 0) & (starts < high) & (starts + rows > low))
        spans = [slice(max(low - starts[i], 0), high - starts[i]) for i in used]
        tasks.append(task(_share, held_out, spans, *(data.tasks[i] for i in used)))
    return tasks


def _share(held_out: bool, spans: list[slice], *partitions: TreeData) -> dict[str, Floats]:
    pairs = zip(partitions, spans, strict=True)
    data = TreeData.concat([p.take(np.flatnonzero(p.held_out == held_out)[s]) for p, s in pairs])
    return {"data": data.features.T.copy(), "label": data.label, "weight": data.weight}
