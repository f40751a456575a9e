import json

import pytest

from tests.report.odd_runs import fit, table


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """A plain run, and the folder that it was written to."""
    result, folder = fit(table(2000)), tmp_path_factory.mktemp("report") / "run"
    result.write(folder)
    return result, folder


@pytest.fixture
def run(written):
    """Its summary and exhibits, for a test to change."""
    _, folder = written
    return [
        json.loads((folder / name).read_bytes()) for name in ("run.json", "model/exhibits.json")
    ]
