"""Where a learner's trees are trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np
from dask.delayed import Delayed

from ebdask.base.arrays import Floats, Integers
from ebdask.engine.boosting import BoostingCall, Shares, train_across_workers
from ebdask.engine.executor import ClusterEngine, Engine
from ebdask.engine.partitions import Partitions, task
from ebdask.model.means.protocol import TreeJob
from ebdask.model.means.trees import TreeData, TreeSpec, train
from ebdask.options.fitting import Options


@dataclass
class Trainer:
    engine: Engine
    options: Options
    distributed: bool
    #: The most workers that have trained one booster together; 0 if none was distributed.
    workers_used: int = 0

    def boost(self, tree_jobs: Sequence[TreeJob]) -> list[bytes]:
        jobs = cast(Sequence[tuple[Partitions[TreeData], TreeSpec]], tree_jobs)
        if self.distributed:
            # In turn, since each call takes a lock on every worker.
            return [self._across_workers(*job) for job in jobs]
        tasks = []
        for place, (data, spec) in enumerate(jobs):
            whole = data if len(data) == 1 else data.merged(TreeData.concat)
            tasks += whole.map(train, spec).side_by_side(place).tasks
        return self.engine.compute(tasks)

    def _across_workers(self, data: Partitions[TreeData], spec: TreeSpec) -> bytes:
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
        model, workers = train_across_workers(self.engine, call)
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
