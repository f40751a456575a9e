"""Work is done only where it buys accuracy. The work is counted here, and never timed."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import ebdask
from ebdask.engine import boosting
from ebdask.engine.tuning import tuned
from ebdask.model.means import auto
from ebdask.model.means.auto import stack
from tests.tables import fit, make_table


@pytest.fixture
def trained_rows(monkeypatch):
    """Of each booster."""
    rows, train = [], boosting.train
    monkeypatch.setattr(
        boosting, "train", lambda data, spec: rows.append(len(data)) or train(data, spec)
    )
    return rows


@pytest.mark.parametrize(("spread", "boosters"), [(1.5, 0), (0.2, 2)])
def test_trees_look_beyond_the_trial_only_if_the_signal_is_weak(trained_rows, spread, boosters):
    fit(make_table(130_000, spread=spread), learner="auto", folds=2)
    assert len(trained_rows) == boosters


def test_a_surface_that_the_smooth_model_fits_gets_no_trees_or_kernel(trained_rows, monkeypatch):
    monkeypatch.setattr(stack, "tune_kernel", lambda *_: pytest.fail("The kernel was tuned."))
    table = make_table(60_000, spread=1.5)
    assert len(table) < auto.STACKED_ROWS
    found = fit(table, learner="auto", folds=2).to_pandas()
    assert trained_rows == []
    assert np.mean((found.prior_mean - table["mean"]) ** 2) < 0.005


COMMAND = """
import atexit, sys
from ebdask.__main__ import start
atexit.register(lambda: print(sorted(m for m in ("sklearn", "scipy.stats") if sys.modules.get(m))))
start()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "imported"),
    [
        (["--workers", "2"], []),
        ([], []),
        (["--workers", "2", "--learner", "sklearn.linear_model:Ridge"], ["scipy.stats", "sklearn"]),
    ],
)
def test_a_command_imports_scikit_learn_only_for_a_users_regressor(flags, imported, tmp_path):
    make_table().drop(columns="xlevel").to_parquet(tmp_path / "t.parquet")
    # A file in the working folder must not take a library's place on the workers.
    (tmp_path / "xgboost.py").write_text("raise ImportError")
    job = ["run", "t.parquet", "out", "--estimate", "z", "--se", "se", "--covariates", "x*", *flags]
    command = [sys.executable, "-P", "-c", COMMAND, *job]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=170)
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout.splitlines()[-1] == str(imported)


def test_threads_that_end_in_another_order_leave_linear_algebra_as_it_was():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, first, second = threads(), tuned(), tuned()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert set(threads()) == {1}
        assert threads() == before


@pytest.mark.slow
def test_local_workers_start_under_a_long_temporary_folder(tmp_path):
    (folder := tmp_path / ("long" * 30)).mkdir()
    make_table().to_parquet(tmp_path / "t.parquet")
    job = ["run", tmp_path / "t.parquet", tmp_path / "out", "--estimate", "z", "--se", "se"]
    command = [sys.executable, "-m", "ebdask", *job, "--workers", "1"]
    ended = subprocess.run(
        command, env=os.environ | {"TMPDIR": str(folder)}, capture_output=True, timeout=170
    )
    assert ended.returncode == 0, ended.stderr


def test_trees_do_not_work_out_held_out_rows_from_the_level_effects():
    """With them, trees would seem to help on every fold, and then fit only noise."""
    regrets = {"auto": 0.0, "without trees": 0.0}
    for seed in range(3):
        random = np.random.default_rng(seed)
        level = (40 * random.random(3000) ** 2).astype(int)
        mean = random.normal(0, 0.4, 40)[level]
        table = pd.DataFrame({"level": level.astype(str), "z": random.normal(mean, 2**0.5)})
        for name in regrets:
            with pytest.MonkeyPatch.context() as patch:
                if name == "without trees":
                    patch.setattr(stack._Stack, "add_trees", lambda _: None)
                result = ebdask.shrink(
                    table.assign(se=1), estimate="z", se="se", covariates="level"
                )
            regrets[name] += np.mean((result.to_pandas().prior_mean - mean) ** 2)
    assert regrets["auto"] < 1.15 * regrets["without trees"], regrets
