import os
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest

from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.engine.processes import in_processes
from ebdask.pipeline import learn, sample
from tests.harness import wait_until
from tests.tables import error, fit, make_table, shrunk


def metrics(count, rows):
    return make_table(count * rows).assign(metric=lambda table: table.id % count)


def test_helper_processes_give_what_threads_do(monkeypatch):
    table, used = metrics(24, 20), []
    monkeypatch.setattr(learn, "in_processes", lambda *a: used.append(a[2]) or in_processes(*a))
    found = []
    for threads in (1, 2):
        monkeypatch.setattr(Engine, "threads", threads)
        found.append(shrunk(table, metric="metric"))
    assert used == [2]
    pd.testing.assert_frame_equal(*found)


def test_helpers_really_do_the_work():
    assert os.getpid() not in in_processes(os.getpid, [(), ()], 2)


def test_a_helpers_refusal_arrives_as_it_is():
    def refuse(name):
        raise InputError(f"For metric {name}")

    with pytest.raises(InputError, match="For metric a"):
        in_processes(refuse, [("a",), ("b",)], 2)


def test_a_helper_that_dies_costs_only_time(caplog):
    def double(value, parent):
        return 2 * value if os.getpid() == parent else os._exit(9)

    assert in_processes(double, [(n, os.getpid()) for n in range(3)], 2) == [0, 2, 4]
    assert "This one does their work" in caplog.text


@pytest.mark.slow
def test_helpers_end_when_their_parent_is_killed(tmp_path):
    script = (
        "import os, time; from ebdask.engine.processes import in_processes; in_processes("
        f"lambda: (os.mkdir(f'{tmp_path}/{{os.getpid()}}'), time.sleep(600)), [(), ()], 2)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as parent:
        wait_until(lambda: len(list(tmp_path.iterdir())) == 2)
        helpers = [psutil.Process(int(path.name)) for path in tmp_path.iterdir()]
        parent.kill()
    wait_until(lambda: all(not p.is_running() or p.status() == "zombie" for p in helpers))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [100, 400])
def test_the_quick_models_lose_little_on_small_metrics(rows, monkeypatch):
    table, errors = metrics(12, rows), []
    for many in (100, 5):
        monkeypatch.setattr(sample, "MANY_METRICS", many)
        errors.append(error(shrunk(table, metric="metric", learner="auto"), table))
    assert errors[0] != errors[1]
    assert errors[1] < 1.05 * errors[0]


def test_too_many_joint_metrics_are_refused_before_any_is_sampled(monkeypatch):
    monkeypatch.delattr(sample, "shuffle")
    table = metrics(1001, 3).assign(id=np.arange(3003) // 1001)
    with pytest.raises(InputError, match="up to 1,000 metrics, and there are 1,001"):
        fit(table, metric="metric", noise_correlation=0.2)
