"""Results as one file, read back with other libraries than wrote them."""

import csv
import os
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from openpyxl import load_workbook

import ebdask
from ebdask.answers import selection
from ebdask.cli import main
from ebdask.io.export import workbook
from ebdask.io.read import frames

READERS = {
    "csv": lambda path: pd.read_csv(path, engine="pyarrow"),
    "xlsx": pd.read_excel,
    "parquet": pd.read_parquet,
}
FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1", "{=1}", "<r><t>x</t></r>"]


@pytest.fixture(scope="module")
def result():
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(300) * 7, "z": generator.normal(0, 2, 300)})
    table.loc[5, "z"] = np.nan
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "partition_rows", lambda *_: 70)
        return ebdask.shrink(table, id="id", estimate="z", se=1)


def with_kept(**columns):
    rows = len(next(iter(columns.values())))
    table = pa.table({"z": np.arange(rows) ** 2.0, **columns})
    return ebdask.shrink(table, estimate="z", se=1, keep=list(columns))


@pytest.mark.parametrize("kind", READERS)
def test_a_result_and_a_selection_read_back_in_order(result, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(selection, "EXPORT_ROWS", 17)
    chosen = result.select(top=100)
    for name, source in {"all": result, "best": chosen}.items():
        source.export(path := tmp_path / "new" / f"{name}.{kind}")
        found = READERS[kind](path)
        pd.testing.assert_frame_equal(found, source.to_pandas(), check_dtype=False, rtol=1e-14)
    assert sorted(os.listdir(tmp_path / "new")) == [f"all.{kind}", f"best.{kind}"]


@pytest.mark.parametrize("kind", READERS)
def test_an_empty_selection_keeps_its_header(tmp_path, kind):
    result = ebdask.shrink(pd.DataFrame({"z": [-9.0, -8, -7]}), estimate="z", se=1)
    result.select(false_sign_rate=0.01).export(tmp_path / f"none.{kind}")
    found = READERS[kind](tmp_path / f"none.{kind}")
    assert (len(found), list(found)) == (0, list(result.to_pandas()))


def test_text_that_begins_like_a_formula_stays_text(tmp_path):
    texts = [*FORMULAS, "-3", "007", "http://example.org"]
    result = with_kept(**{"=name": texts})
    result.export(tmp_path / "a.xlsx")
    cells = [row[1] for row in load_workbook(tmp_path / "a.xlsx").active.iter_rows()]
    assert [cell.value for cell in cells] == ["=name", *texts]
    assert {(cell.data_type, cell.hyperlink) for cell in cells} == {("s", None)}
    result.export(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", newline="") as stream:
        written = [row[1] for row in csv.reader(stream)]
    assert written == [*(f"'{text}" for text in ["=name", *texts[:6]]), *texts[6:]]


def test_what_a_sheet_cannot_hold_as_a_value_becomes_text(tmp_path):
    pairs = {
        "long": (2**62 + 1, str(2**62 + 1)),
        "infinite": (np.inf, "inf"),
        "price": (Decimal("1.25"), 1.25),
        "day": (date(2024, 3, 15), datetime(2024, 3, 15)),
        "old": (date(1850, 1, 2), "1850-01-02"),
        "zoned": (datetime(2024, 3, 15, tzinfo=UTC), "2024-03-15 00:00:00+00:00"),
        "tags": (["a", "é"], '["a", "é"]'),
        "raw": (b"\xff\x00", "ff00"),
        "flag": (True, True),
    }
    result = with_kept(**{name: [given, None, None] for name, (given, _) in pairs.items()})
    result.export(tmp_path / "a.xlsx")
    _, first, second, _ = load_workbook(tmp_path / "a.xlsx").active.values
    assert list(first[1 : len(pairs) + 1]) == [shown for _, shown in pairs.values()]
    assert set(second[1 : len(pairs) + 1]) == {None}
    result.export(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").tags[0] == '["a", "é"]'
    result.export(tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet").long[0] == 2**62 + 1


def test_excels_limits_are_refused_and_the_old_file_stays(result, tmp_path, monkeypatch):
    (path := tmp_path / "a.xlsx").write_text("old")
    with pytest.raises(ebdask.InputError, match="32,767 characters"):
        with_kept(note=["x" * 40_000, "", ""]).export(path, overwrite=True)
    monkeypatch.setattr(workbook, "MAX_ROWS", 299)
    with pytest.raises(ebdask.InputError, match=r"299 rows of data, and there are 300.*\.csv"):
        result.export(path, overwrite=True)
    assert (os.listdir(tmp_path), path.read_text()) == (["a.xlsx"], "old")


def test_the_commands(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.write("run")

    def command(text):
        outcome = CliRunner().invoke(main, text.split())
        return outcome.exit_code, outcome.output

    assert command("export run all.csv") == (0, "Wrote 300 rows to all.csv.\n")
    assert command("select run --top 4 --output best.xlsx")[0] == 0
    assert pd.read_excel("best.xlsx").id.tolist() == result.select(top=4).to_pandas().id.tolist()
    for refused in ("all.csv", "all.json", "run/estimates/part-00000.parquet --overwrite"):
        assert command(f"export run {refused}")[0] == 2
    assert command("select run --top 4 --output all.csv --overwrite")[0] == 0
    assert len(pd.read_csv("all.csv")) == 4
