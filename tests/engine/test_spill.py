import gc

import numpy as np

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.engine.spill import PROCESS_BUDGET


def test_everything_that_is_kept_shares_one_budget_and_gives_it_back(monkeypatch):
    def is_in_memory(kept):
        return kept.collect()[0] is kept.collect()[0]

    def keep():
        return Partitions.of(Engine(), np.arange, [1000]).keep()

    gc.collect()
    monkeypatch.setattr(PROCESS_BUDGET, "room", 10_000)
    first, second = keep(), keep()
    assert (is_in_memory(first), is_in_memory(second)) == (True, False)
    assert second.collect()[0].tolist() == list(range(1000))
    del first
    assert is_in_memory(keep())
