import pytest

from ebdask.ingest.text import blocks


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut text into many partitions, at places that fall anywhere in a record."""
    monkeypatch.setattr(blocks, "PIECE_BYTES", 97)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 400)
