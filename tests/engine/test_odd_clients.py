"""Calls from inside a task or an event loop, and clusters that run other versions."""

import asyncio

import pytest
from distributed import Client, LocalCluster

import ebdask
from tests.harness import PATIENCE
from tests.tables import fit, make_table, shrunk

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.mark.slow
def test_every_worker_may_shrink_a_table_inside_a_task(client):
    def answer(table, **options):
        roles = {"id": "id", "estimate": "z", "se": "se", "covariates": "x*", "learner": "linear"}
        result = ebdask.shrink(table, **roles | options)
        return result.model.score(table).select(top=len(table)).to_pandas().sort_values("id")

    tables = [make_table(100, seed) for seed in range(2)]
    found = [future.result(PATIENCE) for future in client.map(answer, tables)]
    for frame, table in zip(found, tables, strict=True):
        assert frame.posterior_mean.tolist() == pytest.approx(shrunk(table).posterior_mean)
    with pytest.raises(ebdask.InputError, match="from outside its tasks"):
        client.submit(answer, tables[0], training="distributed").result(PATIENCE)


@pytest.mark.slow
def test_an_asynchronous_client_is_refused_with_advice_that_works(two_workers):
    async def work():
        async with Client(two_workers.scheduler_address, asynchronous=True):
            with pytest.raises(ebdask.InputError, match=r"asynchronous.*asyncio\.to_thread"):
                fit(make_table(100))
            return await asyncio.to_thread(shrunk, make_table(100))

    assert len(asyncio.run(work())) == 100


@pytest.mark.slow
@pytest.mark.parametrize("odd_one", ["scheduler", "worker"])
def test_no_function_is_sent_to_another_python(odd_one, tmp_path):
    fit(make_table(50)).write(tmp_path / "run")
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster),
    ):
        server = cluster.scheduler if odd_one == "scheduler" else cluster.workers[0]
        received = []
        server.handlers["versions"] = lambda **_: {"host": {"python": "3.99.0.final.0"}}
        for name in ("run", "run_function"):
            server.handlers[name] = lambda **message: received.append(message)
        for call in (lambda: fit(make_table(50)), ebdask.read(tmp_path / "run").to_pandas):
            with pytest.raises(ebdask.ClusterError, match=rf"{odd_one} .*has Python 3\.99\."):
                call()
        assert (received, dict(cluster.scheduler.tasks)) == ([], {})
