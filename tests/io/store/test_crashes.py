"""Kill a writer, or fill its disk, at every step in turn."""

import json
import signal
from itertools import count

import pytest

import ebdask
from tests.harness import ROLES, Command, Fault, command, experiments, succeed

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def expected():
    """The posterior means of the two runs that these tests write, by seed."""
    options = ROLES | {"learner": "linear", "prior": "normal", "folds": 2}
    results = (ebdask.shrink(experiments(300), seed=seed, **options) for seed in (0, 1))
    return [result.to_pandas()["posterior_mean"].tolist() for result in results]


def seed_of_whole_run(location, expected):
    result = ebdask.read(location)
    seed = result.summary["options"]["seed"]
    assert result.to_pandas()["posterior_mean"].tolist() == pytest.approx(expected[seed])
    assert isinstance(result.model, ebdask.Model)
    return seed


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_refresh_killed_at_every_step_never_disturbs_a_reader(job, expected):
    lake, refresh = job.parent / "out", ("refresh", job, "--keep-runs", 2)
    for seed in (1, 0):
        succeed(*refresh, "--seed", seed)
    survivors = []
    for step in count():
        seed = 1 - seed
        writer = Command(*refresh, "--seed", seed, fault=Fault("SIGKILL", step))
        while writer.is_running():
            seed_of_whole_run(lake, expected)
        if (finished := writer.finish()).status == 0:
            break
        assert finished.status == -signal.SIGKILL, finished.err
        survivors.append("new" if seed_of_whole_run(lake, expected) == seed else "old")

        succeed(*refresh, "--seed", seed)
        assert seed_of_whole_run(lake, expected) == seed
        assert names(lake) == [".claims", "lake.json", "latest.json", "runs"]
        assert names(lake / ".claims") == []
        assert all((run / "run.json").exists() for run in (lake / "runs").iterdir())
    assert len(survivors) >= 20
    assert set(survivors) == {"old", "new"}
    assert len(names(lake / "runs")) == 2


@pytest.mark.parametrize("can_exchange", [True, False], ids=["exchange", "copy"])
def test_overwrite_killed_at_any_step_leaves_the_old_run_or_the_new(job, expected, can_exchange):
    out, run = job.parent / "out", ("run", "--config", job, "--overwrite")
    succeed(*run)
    survivors = []
    # Copying takes twice the steps.
    for step in count(0, 1 if can_exchange else 2):
        fault = Fault("SIGKILL", step)
        if (
            finished := command(*run, "--seed", 1, fault=fault, can_exchange=can_exchange)
        ).status == 0:
            break
        assert finished.status == -signal.SIGKILL, finished.err
        survivors.append(seed_of_whole_run(out, expected))

        succeed(*run, can_exchange=can_exchange)
        assert names(job.parent) == ["in", "job.toml", "out"]
        on_disk = {path.relative_to(out).as_posix() for path in out.rglob("*") if path.is_file()}
        assert on_disk == {"run.json", *json.loads((out / "run.json").read_text())["files"]}
    assert len(survivors) >= 20
    assert survivors == sorted(survivors)
    assert set(survivors) == {0, 1}


@pytest.mark.parametrize("arguments", [("refresh",), ("run", "--overwrite", "--config")])
def test_a_full_disk_at_any_step_is_one_sentence_and_loses_no_run(job, expected, arguments):
    out, failures = job.parent / "out", 0
    succeed(*arguments, job)
    seed = 0
    for step in count(0, 2):
        finished = command(*arguments, job, "--seed", 1 - seed, fault=Fault("ENOSPC", step))
        if not finished.met_fault:
            break
        before, seed = seed, seed_of_whole_run(out, expected)
        if finished.status == 0:
            assert seed != before
        else:
            failures += seed == before
            assert finished.status == 1
            assert "No space left on device" in finished.err.splitlines()[-1]
            assert "Traceback" not in finished.err
    assert failures >= 4


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 143), ("SIGINT", 130)])
@pytest.mark.parametrize("stage", ["learn", "publish"])
def test_a_signal_cleans_up_and_keeps_the_old_run(job, expected, name, status, stage):
    succeed("run", "--config", job)
    stopped = command("run", "--config", job, "--overwrite", "--seed", 1, fault=Fault(name, stage))
    assert (stopped.status, stopped.err.splitlines()[-1]) == (status, f"Error: Stopped by {name}.")
    assert names(job.parent) == ["in", "job.toml", "out"]
    assert seed_of_whole_run(job.parent / "out", expected) == 0


def test_a_terminated_refresh_leaves_neither_a_claim_nor_a_run(job):
    assert command("refresh", job, fault=Fault("SIGTERM", "write")).status == 143
    assert [p.name for p in (job.parent / "out").rglob("*") if p.is_file()] == ["lake.json"]
