"""The manual against the product. `make docs` checks its links."""

import os
import re
import shlex
import tomllib
from typing import is_typeddict

import pytest
from click.testing import CliRunner

import ebdask
from docs.tools import examples, reference
from ebdask.base import summary
from ebdask.cli import main
from tests.docs.examples import PAGES, ROOT, blocks_of, commands_in, every_column, furnish, is_alike

README = (ROOT / "README.md").read_text(encoding="utf-8")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    furnish(tmp_path)
    monkeypatch.chdir(tmp_path)
    if data := os.environ.get("EBDASK_DATA"):
        (tmp_path / "asos").symlink_to(os.path.join(data, "asos"))
    return tmp_path


def run(arguments):
    outcome = CliRunner().invoke(main, arguments)
    assert outcome.exit_code == 0, outcome.output
    return outcome.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=lambda p: p.name)
def test_a_pages_examples_run_in_order(folder, page):
    names = {"tests": every_column()[["experiment_id", "lift", "lift_se", "country", "traffic"]]}
    for language, text in blocks_of(page):
        assert language in ("sh", "console", "python", "toml", "text", "r")
        if language == "python":
            exec(text, names)
        elif language == "toml":
            tomllib.loads(text)
        for arguments, shown in commands_in(language, text) * (language in ("sh", "console")):
            if any("://" in word for word in arguments):
                # It names a server that is not ours to call, so only its flags are checked.
                main.commands[arguments[0]].make_context("ebdask", arguments[1:])
            elif arguments[1].startswith("asos/") and not (folder / "asos").exists():
                pytest.skip("EBDASK_DATA does not name the folder of public data sets")
            else:
                printed = run(arguments)
                assert shown is None or is_alike(shown, printed), printed


def test_output_that_differs_is_noticed():
    assert is_alike("Rows: 1,000\n...\nDone\n", "Rows: 1,010\nNote\nDone\n")
    for printed in ("Rows: 1,100\nDone\n", "Rows: 1,000\nFailed\n", "Rows: 1,000\nDone\nWarning\n"):
        assert not is_alike("Rows: 1,000\n...\nDone\n", printed)


def test_the_readmes_options_run(folder):
    table = README[README.index("| my data looks") :].split("\n\n")[0]
    found = re.findall(r"(add )?`(--.*?)`", table)
    arms = next(flags for _, flags in found if "--control-arm" in flags)
    for is_added, flags in found:
        printed = run(["check", "tests.parquet", *shlex.split(f"{arms * bool(is_added)} {flags}")])
        assert "A run would accept" in printed


def test_the_readmes_rows_are_real():
    options = {"estimate": "lift", "se": "lift_se", "covariates": "surface", "keep": "*"}
    result = ebdask.shrink(ROOT / "examples/lifts.csv", id="test", **options)
    found = result.to_pandas().merge(result.decide().to_pandas(), on="test")
    rows = re.findall(r"^\| (\d+) \| (\w+) \|(.*)$", README, re.M)
    assert len(rows) == 3
    for test, surface, rest in rows:
        row = found.set_index("test").loc[int(test)]
        expected = row[["lift", "lift_se", "posterior_mean", "lower", "upper"]].tolist()
        shown = [float(number) for number in re.findall(r"-?[\d.]+", rest)]
        assert (surface, shown) == (row.surface, pytest.approx(expected, abs=0.02))
        assert rest.endswith(f"| {row.decision} |")


def test_the_example_files_are_the_tables_that_the_pictures_show():
    committed = {path.name: path.read_text("utf-8") for path in (ROOT / "examples").iterdir()}
    assert committed == examples.example_files()


def test_the_reference_is_current():
    committed = {path.name: path.read_text("utf-8") for path in reference.FOLDER.glob("*.md")}
    assert committed == reference.pages(), "Run `make docs`."


def test_every_key_and_warning_is_documented():
    records = [kind for kind in vars(summary).values() if is_typeddict(kind)]
    keys = {key for record in records for key in record.__annotations__}
    for page, names in {"formats.md": keys, "warnings.md": summary.WARNING_CODES}.items():
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert [name for name in names if f"`{name}`" not in text] == []


def test_a_flag_that_is_no_keyword_says_so():
    with pytest.raises(ebdask.InputError, match=r"'workers' is a flag.*Dask client"):
        ebdask.shrink("lifts.csv", estimate="lift", se=1, workers=2)
