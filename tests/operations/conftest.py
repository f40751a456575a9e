import pytest

from tests.operations.harness import job_file, write_input


@pytest.fixture(autouse=True)
def _no_outside_cluster(monkeypatch):
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)


@pytest.fixture
def job(tmp_path):
    """A job file that reads 300 rows from `in` and writes to `out`, both beside it."""
    write_input(tmp_path)
    return job_file(tmp_path)
