"""What the command says of itself: flags in its messages, its help, and a run's summary."""

import ast
import re
import subprocess
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import ebdask
from ebdask.cli import main
from ebdask.cli.messages import shell_word, with_flags
from tests.tables import make_table

FLAGS = {param.name for command in main.commands.values() for param in command.params}


def said(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments]).output


def shown(message):
    with click.Context(main.commands["run"], click.Context(main)):
        return with_flags(message)


def test_an_error_names_flags_with_their_dashes_and_columns_without(tmp_path):
    make_table(50).assign(se=-1.0).to_csv(path := tmp_path / "a.csv", index=False)
    error = said("run", path, tmp_path / "out", "--estimate", "z", "--se", "se")
    assert "Column 'se' has 50 negative values" in error
    assert "set --bad-rows to 'prior_only'" in error
    assert "--ci-lower and --ci-upper go together" in said("run", path, "out", "--ci-lower", "z")
    with pytest.raises(ebdask.InputError, match="'ci_lower' and 'ci_upper' go together"):
        ebdask.shrink(path, ci_lower="z")


def test_a_job_file_is_answered_in_its_own_keys(tmp_path):
    (job := tmp_path / "job.toml").write_text('input = "a.csv"\nci_lower = "z"\n')
    assert "'ci_lower' and 'ci_upper' go together" in said("run", "--config", job)


@pytest.mark.parametrize(
    "message",
    [
        "No column 'count'. Did you mean 'count'?",
        "Columns 'group', 'unit' and 'time' are alike.",
        "For metric 'size': covariate 'weight' follows the estimate.",
        "Set it to 'estimate'.",
        "No column 'sd' in the input. It has 'id', 'estimate', 'x', 'count'.",
        "Give one of 'count', 'time'.",
        "It has 3 values that are no numbers (first: 'control' at row 0).",
        "It cannot work out count = 'control'.",
        "It must be a prior, not 'count'.",
        "Rows with one value of 'group' differ.",
    ],
)
def test_users_words_that_are_spelled_like_options_stay(message):
    assert shown(message) == message


def test_every_option_that_a_message_spells_out_becomes_a_flag():
    missed = []
    for path in Path(ebdask.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        for text in (n.value for n in nodes if isinstance(n, ast.Constant)):
            if isinstance(text, str) and " " in text and path.name != "messages.py":
                left = re.findall(r"(\S* )'(\w+)'", shown(text))
                missed += [(path.name, *each) for each in left if each[1] in FLAGS]
    assert [each for each in missed if each[1:] != ("to ", "estimate")] == []


@pytest.mark.parametrize(
    "text", ["""a = 'x' and "b c" > 1""", "it's $HOME `id` \\ !", "a\xa0b\n'c' \\ \x1b[0m", "plain"]
)
def test_a_word_for_the_shell_stays_that_word(text):
    word = shell_word(text)
    echoed = subprocess.run(["bash", "-c", f"printf %s {word}"], capture_output=True, check=True)
    assert (echoed.stdout.decode(), word.isprintable()) == (text, True)


def test_help_cuts_no_description_short():
    text = " ".join(said("--help").split())
    for command in main.commands.values():
        assert " ".join(command.help.split("\n\n")[0].split()) in text


def test_help_leads_with_the_main_options_and_has_them_all():
    text = said("run", "--help")
    leading = re.findall(r"^  (--[\w-]+)", "\n".join(text.splitlines()[:20]), re.M)
    assert {"--estimate", "--se", "--successes", "--trials", "--id", "--covariates"} < set(leading)
    flags = [p.opts[0] for p in main.commands["run"].params if isinstance(p, click.Option)]
    assert sorted(re.findall(r"^  (--[\w-]+)", text, re.M)) == sorted(flags)


def test_a_summary_starts_with_the_findings(tmp_path):
    make_table().to_csv(path := tmp_path / "a.csv", index=False)
    arguments = ["run", str(path), str(tmp_path / "out"), "--estimate", "z", "--se", "se"]
    first, *others = CliRunner().invoke(main, arguments).stdout.splitlines()
    rows = ebdask.read(tmp_path / "out").to_pandas()
    above, below = ((rows[side] >= 0.95).sum() for side in ("prob_above", "prob_below"))
    assert first == f"Of {len(rows):,} rows, {above:,} are clearly above 0 and {below:,} below."
    assert ebdask.read(tmp_path / "out").summary["verdict"] in others
