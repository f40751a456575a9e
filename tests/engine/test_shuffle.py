from dataclasses import dataclass

import numpy as np
import pytest

from ebdask.base.arrays import Columns
from ebdask.engine import shuffle as module
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.model.hashing import mix


@dataclass(frozen=True)
class Keyed(Columns):
    key: np.ndarray
    value: np.ndarray


@pytest.mark.parametrize(
    ("inputs", "outputs"), [(1, 1), (1, 7), (7, 1), (10, 10), (5, 11), (11, 4)]
)
def test_every_piece_reaches_its_output_through_several_stages(inputs, outputs, monkeypatch):
    monkeypatch.setattr(module, "MOST_BRANCHES", 3)
    parts = Partitions.of(
        Engine(), lambda i: {o: (i, o) for o in range(outputs) if i != o + 1}, range(inputs)
    )
    found = [list(pieces.items()) for pieces in module.shuffle(parts, outputs).collect()]
    assert found == [[(i, (i, o)) for i in range(inputs) if i != o + 1] for o in range(outputs)]


def totals(rows):
    _, code = np.unique(rows.key, return_inverse=True)
    return Keyed(rows.key, np.bincount(code, rows.value)[code] + rows.value)


@pytest.mark.parametrize(("layout", "moved"), [("aligned", 0), ("cut", 8), ("shuffled", 400)])
def test_only_keys_in_several_partitions_move_and_results_come_back_in_order(layout, moved):
    random = np.random.default_rng(0)
    rows = Keyed(
        mix(np.arange(400, dtype=np.uint64) // np.uint64(4) + np.uint64(1)), random.random(400)
    )
    cuts = {"aligned": [100, 100, 240], "cut": [101, 101, 242], "shuffled": [100, 200, 300]}[layout]
    if layout == "shuffled":
        rows = rows.take(np.arange(400).reshape(100, 4).T.ravel())
    parts = Partitions.of(Engine(), rows.take, np.split(np.arange(400), cuts))
    gathering = module.Gathering.by(parts.map(lambda part: part.key))
    routes = gathering.destinations.collect() if gathering.destinations else []
    assert sum(np.sum(route != module.STAYS) for route in routes) == moved
    gathered = gathering.gather(parts)
    found = Keyed.concat(gathered.returned(gathered.parts.map(totals)).collect())
    assert found.key.tolist() == rows.key.tolist()
    assert found.value == pytest.approx(totals(rows).value)
