import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    if "EBDASK_DATA" not in os.environ:
        pytest.skip("Set EBDASK_DATA to the folder of public data sets.")
    return Path(os.environ["EBDASK_DATA"]).resolve()


@pytest.fixture(scope="module")
def two_workers():
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        yield cluster


@pytest.fixture
def client(two_workers):
    """The active client, for one test, of two worker processes on loopback."""
    from distributed import Client

    with Client(two_workers) as client:
        yield client
