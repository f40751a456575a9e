"""Generated files: a well-formed one reads back exactly, however it is cut."""

import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ebdask.base.errors import InputError
from ebdask.io.read.text import blocks
from tests.io.read.reading import load

SEEDED = settings(
    max_examples=60,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
FRAGMENTS = [
    *("1", "0", "234", ",", ".", "-", "%", "(", ")", "e", " ", "NA", "inf", "true", "$", "é"),
    *("2024-01-02", "13/1/24", " 10:00", "Z", "9" * 20),
]


def cut_every(monkeypatch, size):
    monkeypatch.setattr(blocks, "PIECE_BYTES", size)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", size)


def as_text(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


@pytest.mark.slow
@SEEDED
@given(
    texts=st.lists(st.text('a ",;|\t\r\né', max_size=8).map("<{}>".format), min_size=1),
    delimiter=st.sampled_from(",;|\t"),
    size=st.integers(1, 60),
)
def test_quoted_text_reads_back(write, monkeypatch, texts, delimiter, size):
    cut_every(monkeypatch, size)
    rows = [("text", "n"), *((text, n) for n, text in enumerate(texts))]
    loaded = load(write(as_text(rows, delimiter=delimiter)))
    assert loaded.data == {"text": texts, "n": list(range(len(texts)))}


@pytest.mark.slow
@SEEDED
@given(
    cells=st.lists(st.lists(st.sampled_from(FRAGMENTS), max_size=3).map("".join), max_size=4),
    numeric=st.sampled_from([(), ("x",)]),
)
def test_the_outcome_does_not_depend_on_the_partitions(write, monkeypatch, cells, numeric):
    path = write(as_text([("n", "x"), *enumerate(cells)], delimiter="\t"))
    outcomes = []
    for size in (1, 2**20):
        cut_every(monkeypatch, size)
        try:
            outcomes.append(repr(load(path, numeric=numeric, header_row=1).data))
        except InputError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]
