"""The options are visible to `help()` and to a type checker."""

import inspect
import pydoc
import subprocess
import sys

import pytest

import ebdask

RELEASED_READING = {
    **dict.fromkeys(["storage_options", "encoding", "delimiter", "decimal", "date_order"]),
    **{"header_row": None, "sheet": None, "bad_rows": "error", "missing": ()},
}
RELEASED_FITTING = {
    **dict.fromkeys(["estimate", "se", "variance", "margin", "sd", "count", "successes", "trials"]),
    **dict.fromkeys(["id", "covariates", "categorical", "group", "keep"], ()),
    **dict.fromkeys(["learner", "prior", "training"], "auto"),
    **dict.fromkeys(["learner_params", "max_train_rows", "tracker_host"]),
    **{"margin_level": 0.95, "criterion": "sure", "folds": 5, "seed": 0, "level": 0.95},
    **{"interval": "posterior", "threshold": 0, "tracker_port": 0, "timeout": 600},
}
RIGHT = """
import pathlib, ebdask, pandas, sklearn.linear_model
df = pandas.DataFrame()
result = ebdask.shrink(data=df, estimate="z", se=1.0, id="id", covariates=["x"], prior="sparse")
ebdask.shrink(pathlib.Path(), successes="s", trials="n", learner=sklearn.linear_model.Ridge())
count: int = result.model.score("new.csv", missing=[-999]).select(top=3).count
"""
WRONG = [
    'ebdask.shrink(df, estimat="z")',
    'ebdask.shrink(df, folds="five")',
    'ebdask.shrink(df, prior="cauchy")',
    "ebdask.shrink(42)",
    'result.model.score(df, estimate="z")',
    "result.select(tpo=3)",
    'result.summary["rsik"]',
]


@pytest.mark.parametrize(
    ("function", "released"),
    [
        (ebdask.shrink, RELEASED_FITTING | RELEASED_READING),
        (ebdask.Model.score, RELEASED_READING),
        (ebdask.Result.select, {"top": None, "false_sign_rate": None}),
    ],
)
def test_the_signature_lists_every_released_option_with_its_default(function, released):
    parameters = inspect.signature(function).parameters.values()
    keywords = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert keywords.items() >= released.items()
    assert all(f"    {name}: " in function.__doc__ for name in keywords)


def test_help_shows_types_and_defaults():
    assert "folds: int = 5" in pydoc.render_doc(ebdask.shrink)


def test_mypy_accepts_right_calls_and_rejects_each_wrong_one(request, tmp_path):
    program = RIGHT + "\n".join(WRONG)
    (tmp_path / "program.py").write_text(program)
    arguments = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    found = subprocess.run(arguments, capture_output=True, text=True, cwd=request.config.rootpath)
    errors = [line for line in found.stdout.splitlines() if ": error:" in line]
    rejected = {program.splitlines()[int(line.split(":")[1]) - 1] for line in errors}
    assert rejected == set(WRONG), found.stdout + found.stderr
