"""Where a learner's trees are trained."""

from collections.abc import Sequence
from dataclasses import dataclass

from ebdask.arrays import Floats
from ebdask.engine.boosting import BoostingCall, train_across_workers
from ebdask.engine.executor import ClusterEngine, Engine
from ebdask.engine.partitions import Partitions
from ebdask.learn.protocol import TreeJob
from ebdask.learn.trees import TreeData, train
from ebdask.options.fitting import Options


@dataclass
class Trainer:
    engine: Engine
    options: Options
    distributed: bool
    #: The most workers that have trained one booster together; 0 if none was distributed.
    workers_used: int = 0

    def boost(self, jobs: Sequence[TreeJob]) -> list[bytes]:
        if self.distributed:
            # In turn, since each call takes a lock on every worker.
            return [self._across_workers(job) for job in jobs]
        tasks = [data.merged(TreeData.concat).map(train, spec).tasks[0] for data, spec in jobs]
        return self.engine.compute(tasks)

    def _across_workers(self, job: TreeJob) -> bytes:
        assert isinstance(self.engine, ClusterEngine)
        data, spec = job
        data = data.keep()
        shares = -(-self.engine.workers // len(data))
        repeated = Partitions[TreeData](self.engine, [t for t in data.tasks for _ in range(shares)])
        slices = [slice(share, None, shares) for share in range(shares)] * len(data)
        call = BoostingCall(
            spec.params,
            spec.rounds,
            spec.matrix_options(),
            repeated.map_with(_arrays, slices, False),
            None if spec.least_gain is None else repeated.map_with(_arrays, slices, True),
            spec.callbacks,
        )
        tracker = self.options.tracker_host, self.options.tracker_port
        model, workers = train_across_workers(self.engine, call, *tracker)
        self.workers_used = max(self.workers_used, workers)
        return model


def _arrays(data: TreeData, share: slice, held_out: bool) -> tuple[Floats, Floats, Floats]:
    data = data.take(share)
    data = data.take(data.held_out == held_out)
    return data.features.T.copy(), data.label, data.weight
