"""Public data sets give the same estimates in every form that they might be saved in."""

import csv
import gzip
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from ebdask.cli import main

DECIMAL = re.compile(r"-?\d+(\.\d+)?")


@dataclass
class Sample:
    path: Path
    flags: str
    frame: pd.DataFrame
    rows: list[list[str]]
    expected: pd.DataFrame


def invoke(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def run(path, output, flags):
    result = invoke("run", path, output, *flags.split(), "--learner", "linear", "--prior", "normal")
    assert result.exit_code == 0, result.output
    return pd.read_parquet(output / "estimates")


@pytest.fixture(scope="module", params=["milk", "commuting_zones", "crime"])
def sample(request, data_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    path = data_folder / "small-area" / f"{request.param}.csv"
    flags = {
        "milk": "--id SmallArea --estimate yi --se SD --covariates ni,MajorArea",
        "commuting_zones": "--id cz --estimate theta25 --se se25 --covariates stayer25,pop,state",
        "crime": "--id communityname,state --estimate nonViolPerPop --se 900 "
        "--covariates population,medIncome,PolicPerPop",
    }[request.param]
    if request.param == "crime":
        names = (data_folder / "crime/column_names.txt").read_text().split()
        body = (data_folder / "crime/CommViolPredUnnormalizedData.txt").read_text()
        path = folder / "crime.csv"
        path.write_text(",".join(names) + "\n" + body)
    frame = pd.read_csv(path, na_values="?")
    # The many unused columns of the crime file would only slow each new form down.
    unused = [name for name in frame.columns[10:] if name not in re.split("[ ,]", flags)]
    frame = frame.drop(columns=unused)
    texts = pd.read_csv(path, dtype=str, keep_default_na=False).drop(columns=unused)
    frame.to_parquet(folder / "clean.parquet")
    expected = run(folder / "clean.parquet", folder / "out", flags)
    return Sample(path, flags, frame, [list(texts), *texts.to_numpy().tolist()], expected)


def text(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return buffer.getvalue()


def respelled(rows, spell):
    """Every number spelled anew, but for those of the id in the first column."""
    body = (
        [row[0], *(spell(cell) if DECIMAL.fullmatch(cell) else cell for cell in row[1:])]
        for row in rows[1:]
    )
    return [rows[0], *body]


def grouped(number):
    return re.sub(r"(?<![.\d])\d+", lambda digits: f"{int(digits[0]):,}", number)


def german(number):
    return grouped(number).translate(str.maketrans(",.", ".,"))


def percent(number):
    whole, _, fraction = number.partition(".")
    fraction = fraction.ljust(3, "0")
    return f"{whole}{fraction[:2]}.{fraction[2:]}%"


def with_notes(rows, note):
    return [[*rows[0], "Größe"], *([*row, note] for row in rows[1:])]


TEXT_FORMS = {
    "marked utf-8, thousands commas, crlf": lambda rows: text(
        respelled(rows, grouped), lineterminator="\r\n"
    ).encode("utf-8-sig"),
    "utf-16, tabs, unicode minus": lambda rows: text(
        respelled(rows, lambda number: number.replace("-", "−")), delimiter="\t"
    ).encode("utf-16"),
    "code page, semicolons, decimal commas": lambda rows: text(
        with_notes(respelled(rows, german), "groß"), delimiter=";"
    ).encode("cp1252"),
    "bars, percentages, cr": lambda rows: text(
        respelled(rows, percent), delimiter="|", lineterminator="\r"
    ).encode(),
    "gzip, quoted line breaks": lambda rows: gzip.compress(
        text(with_notes(rows, 'one,\n"two"')).encode()
    ),
    "title, loose header, empty rows and columns": lambda rows: text(
        [*row, "", ""]
        for row in [["Report"], [], [f" {n.upper()} " for n in rows[0]], rows[1], [], *rows[2:]]
    ).encode(),
    "from r": lambda rows: text(
        ([number or "", *(cell or "NA" for cell in row)] for number, row in enumerate(rows)),
        quoting=csv.QUOTE_ALL,
    ).encode(),
}


def save_json_lines(sample, folder):
    records = sample.frame.astype(object).where(sample.frame.notna(), None).to_dict("records")
    (folder / "table.jsonl").write_text("\n".join(map(json.dumps, records)))


def save_workbook(sample, folder):
    sample.frame.to_excel(folder / "table.xlsx", index=False, startrow=2)


def save_many_files(sample, folder):
    header, *body = sample.rows
    (folder / "part-2.csv").write_text(text([header, *body[:20]]))
    (folder / "part-10.tsv").write_text(text([header, *body[20:]], delimiter="\t"))


def save_drifted_lake(sample, folder):
    sample.frame[:20].convert_dtypes().to_parquet(folder / "part-0.parquet")
    rest = sample.frame.iloc[20:, ::-1]
    narrower = dict.fromkeys(rest.select_dtypes("int64"), "int32")
    levels = dict.fromkeys(rest.select_dtypes(exclude="number"), "category")
    rest.astype(narrower | levels).to_parquet(folder / "part-1.parquet")
    (folder / "_SUCCESS").touch()


def assert_same_result(sample, path, output):
    found = run(path, output, sample.flags)
    for place in range(found.columns.get_loc("estimate")):
        assert found.iloc[:, place].tolist() == sample.expected.iloc[:, place].tolist()
    for column in ("fold", "status"):
        assert found[column].tolist() == sample.expected[column].tolist()
    for column in ("estimate", "se", "posterior_mean"):
        np.testing.assert_allclose(found[column], sample.expected[column], rtol=1e-6)


def test_as_it_is(sample, tmp_path):
    assert_same_result(sample, sample.path, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.parametrize("form", TEXT_FORMS)
def test_saved_as_text(sample, form, write, tmp_path):
    assert_same_result(sample, write(TEXT_FORMS[form](sample.rows)), tmp_path / "out")


@pytest.mark.parametrize(
    "save", [save_json_lines, save_workbook, save_many_files, save_drifted_lake]
)
def test_saved_otherwise(sample, save, tmp_path):
    (tmp_path / "in").mkdir()
    save(sample, tmp_path / "in")
    assert_same_result(sample, tmp_path / "in", tmp_path / "out")


def test_a_doubt_is_status_2_and_the_job_file_settles_it(write, tmp_path):
    write("id;lift\n" + "".join(f"{row:03};{row + 1}.250\n" for row in range(30)), "jobs/a.csv")
    job = (
        'input = "a.csv"\noutput = "out"\nid = "id"\nestimate = "lift"\nse = 9\nlearner = "mean"\n'
    )
    refused = invoke("run", "--config", write(job, "jobs/job.toml"))
    assert refused.exit_code == 2
    assert "'decimal'" in refused.output
    settled = write(f'{job}decimal = "comma"\r\n'.encode("utf-16"), "jobs/job.toml")
    assert invoke("run", "--config", settled).exit_code == 0
    found = pd.read_parquet(tmp_path / "jobs/out/estimates")
    assert found.loc[7, ["id", "estimate"]].tolist() == ["007", 8250]


def test_reading_flags(write, tmp_path):
    rows = "".join(f"Я{row}~{row}~01/02/2024~{row or 'x'}\n" for row in range(30))
    flags = (
        "--encoding cp1251 --delimiter ~ --header-row 0 --date-order dmy --missing x,y "
        "--id column_1 --estimate column_2 --se 5 --keep column_3,column_4"
    )
    found = run(write(rows.encode("cp1251")), tmp_path / "out", flags)
    assert found.loc[1, "column_1"] == "Я1"
    assert str(found.loc[1, "column_3"]) == "2024-02-01"
    assert found["column_4"].isna().tolist() == [True] + [False] * 29
