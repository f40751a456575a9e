import pytest


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    """A folder for a table, and the storage options that reach it."""
    if request.param == "local":
        return str(tmp_path), None
    return request.getfixturevalue("bucket"), request.getfixturevalue("storage")
