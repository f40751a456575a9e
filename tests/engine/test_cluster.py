"""A scheduler and two workers, each a process of its own, over mutual TLS."""

import gc
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pytest
import trustme
from distributed import Client, MultiLock, Security

import ebdask
from ebdask.engine.boosting import Trainer
from ebdask.engine.executor import ClusterEngine
from ebdask.engine.partitions import Partitions, task
from ebdask.model.means.booster import Booster
from ebdask.model.means.protocol import TreeJob
from ebdask.model.means.trees import TreeData, TreeSpec
from ebdask.options.fitting import Options
from tests.harness import (
    ROLES,
    Command,
    Fault,
    command,
    experiments,
    job_file,
    succeed,
    wait_until,
    write_input,
)

pytestmark = pytest.mark.slow

ROWS = 4000
DISTRIBUTED = {"learner": "xgboost", "training": "distributed"}


@dataclass
class Cluster:
    folder: Path
    settings: dict

    def struck(self):
        return [int(path.name.split("-")[1]) for path in self.folder.glob("struck-*")]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("cluster"), trustme.CA()
    ca, cert, file = (str(folder / name) for name in ("ca.pem", "cert.pem", "scheduler.json"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    common = ["--host", "127.0.0.1", "--protocol", "tls", "--scheduler-file", file]
    common += ["--tls-ca-file", ca, "--tls-cert", cert, "--dashboard-address", "127.0.0.1:0"]
    worker = [
        "worker",
        "--nthreads",
        "1",
        "--preload",
        Path(__file__).with_name("worker_faults.py"),
    ]
    env = os.environ | {"FAULT_FOLDER": str(folder)}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *role, *common], env=env, start_new_session=True
        )
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    settings = {"scheduler_file": file, "tls_ca_file": ca, "tls_cert": cert, "min_workers": 2}
    yield Cluster(folder, settings)
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.fixture
def client(cluster):
    ca, cert, file = (cluster.settings[n] for n in ("tls_ca_file", "tls_cert", "scheduler_file"))
    security = Security(tls_ca_file=ca, tls_client_cert=cert, require_encryption=True)
    with Client(scheduler_file=file, security=security) as client:
        wait_until(lambda: len(client.nthreads()) == 2)
        yield client
    for path in cluster.folder.glob("struck-*"):
        path.unlink()


@pytest.fixture
def job(tmp_path, cluster, client):
    write_input(tmp_path, ROWS)
    return job_file(tmp_path, **DISTRIBUTED, **cluster.settings)


def assert_accurate(result, rows=ROWS):
    found = result.to_pandas()
    assert found["id"].tolist() == list(range(rows))
    assert np.mean((found["posterior_mean"] - experiments(rows)["truth"].to_numpy()) ** 2) < 0.27


def wait_until_clean(client):
    def leftovers(dask_scheduler):
        return len(dask_scheduler.tasks) + len(dask_scheduler.extensions["multi_locks"].requests)

    wait_until(lambda: client.run_on_scheduler(leftovers) == 0)


def test_both_workers_train_over_tls_and_nothing_is_left(job, client):
    assert "Connected to tls://" in succeed("run", "--config", job).err
    wait_until_clean(client)
    result = ebdask.read(job.parent / "out")
    assert (result.summary["training"], result.summary["training_workers"]) == ("distributed", 2)
    assert_accurate(result)


def test_a_client_without_a_trusted_certificate_is_refused(job):
    stranger = trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    stranger.write_to_path(path := job.parent / "stranger.pem")
    failed = command("run", "--config", job, "--tls-cert", path, "--connect-timeout", 1)
    assert (failed.status, failed.err.count("\n")) == (1, 1)
    assert "Cannot reach the scheduler" in failed.err


def test_a_result_in_python_leaves_no_data_or_settings_behind(client):
    def settings():
        import dask

        return json.dumps(dask.config.config, default=str, sort_keys=True)

    before = settings(), client.run(settings)
    result = ebdask.shrink(experiments(2000), **ROLES, folds=2, training="distributed")
    assert_accurate(result, 2000)
    assert result.estimates["id"].sum().compute() == sum(range(2000))
    assert result.select(top=7).count == 7
    del result
    gc.collect()
    wait_until_clean(client)
    assert (settings(), client.run(settings)) == before


@pytest.mark.parametrize(("held_out", "workers"), [(0, 2), (1, 1), (200, 2)])
def test_held_out_rows_may_all_lie_in_one_partition(client, held_out, workers):
    level = np.arange(2002, 2, -1, dtype=np.float32) % 4
    data = TreeData((level == 2) * 1.0, np.ones(2000), level[None], np.arange(2000) < held_out)
    engine = ClusterEngine(client, 120)
    parts = Partitions.of(engine, data.take, [slice(500), slice(0), slice(500, None)])
    trainer = Trainer(engine, Options(estimate="z", se=1.0, training="distributed"), models=1)
    [model] = trainer.boost(
        [TreeJob(parts, TreeSpec({"eta": 0.7, "base_score": 0.0}, 30, ("c",), 1e-5))]
    )
    assert Booster(model).predict(level[None, :4]) == pytest.approx([1, 0, 0, 0], abs=0.01)
    assert trainer.workers_used == workers
    assert engine.is_encrypted


@pytest.mark.parametrize("place", ["training", "write"])
def test_a_killed_worker_costs_a_retry_and_not_the_job(job, cluster, client, place):
    (cluster.folder / f"SIGKILL-{place}").touch()
    finished = succeed("run", "--config", job)
    assert len(cluster.struck()) == 1
    assert ("Trying this fold again" in finished.err) == (place == "training")
    wait_until_clean(client)
    assert_accurate(ebdask.read(job.parent / "out"))


def test_a_stalled_worker_ends_the_job_and_frees_the_lock(job, cluster, client):
    (cluster.folder / "SIGSTOP-training").touch()
    addresses = {pid: address for address, pid in client.run(os.getpid).items()}
    failed = command("run", "--config", job, "--timeout", 8)
    [pid] = cluster.struck()
    os.kill(pid, signal.SIGCONT)
    assert failed.status == 1
    assert f"no progress for 8 s. No heartbeat came from {addresses[pid]}" in failed.err
    wait_until_clean(client)


def test_the_lock_of_a_killed_client_does_not_block_the_next_job(client, monkeypatch):
    monkeypatch.setattr("ebdask.engine.boosting.ABANDONED_LOCK_SECONDS", 0.5)
    MultiLock(list(client.nthreads())).acquire()
    result = ebdask.shrink(experiments(300), **ROLES, **DISTRIBUTED, folds=2, prior="normal")
    assert result.summary["training_workers"] == 2


def test_a_long_task_that_computes_is_not_a_stall(client):
    def spin(seconds):
        import time

        end = time.monotonic() + seconds
        while time.monotonic() < end:
            pass
        return "done"

    assert ClusterEngine(client, 3).compute([task(spin, 6)]) == ["done"]


def test_a_worker_with_another_version_is_named_before_any_work(client):
    def claim(version):
        import ebdask

        ebdask.__version__ = version

    [address, _] = client.nthreads()
    client.run(claim, "0.0.1", workers=[address])
    try:
        with pytest.raises(ebdask.ClusterError, match=f"but worker {address} has ebdask 0.0.1\\."):
            ebdask.shrink("no such file", **ROLES)
    finally:
        client.run(claim, ebdask.__version__, workers=[address])


def test_too_few_workers_end_the_wait(job):
    failed = command("run", "--config", job, "--min-workers", 3, "--workers-timeout", 0.3)
    assert (failed.status, "has 2 of 3 workers after 0.3 s" in failed.err) == (1, True)


def test_a_local_cluster_listens_on_loopback_and_ends_with_the_command(tmp_path):
    write_input(tmp_path)
    run = Command(
        "run", "--config", job_file(tmp_path), "--workers", 1, fault=Fault("PAUSE", "read")
    )
    parent = psutil.Process(run.reach_fault().pid)
    sockets = {p: p.net_connections() for p in (parent, *parent.children(recursive=True))}
    os.kill(run.pid, signal.SIGTERM)
    assert run.finish().status == 143
    hosts = {s.laddr.ip for found in sockets.values() for s in found if s.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}
    workers = [process for process, found in sockets.items() if found and process != parent]
    assert [process.is_running() for process in workers] == [False]
