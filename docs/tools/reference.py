"""Write docs/reference from the source: python -m docs.tools.reference"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

import ebdask
from ebdask.cli import main as commands
from ebdask.options.arms_and_metrics import ExperimentOptions
from ebdask.options.base import SWITCH, Option, OptionGroup
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import ModelOptions
from ebdask.options.lake import LakeOptions
from ebdask.options.noise import NoiseOptions
from ebdask.options.reading import ReadOptions
from ebdask.options.results import (
    BacktestOptions,
    DecideOptions,
    MetricOptions,
    OutputOptions,
    PlanOptions,
    SelectOptions,
    TotalOptions,
    WriteOptions,
)
from ebdask.options.units import UnitOptions

FOLDER = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- Written from the source by `make docs`. -->\n"
FIT = "Keywords of `shrink`, flags and job-file keys."
NO_KEYWORD = "Flags and job-file keys, but no keywords of `shrink`."
#: By heading: the group, where its options are given, and the page that explains them.
GROUPS: dict[str, tuple[type[OptionGroup], str, str]] = {
    "Noise": (NoiseOptions, FIT, "options.md#noise"),
    "Arms and metrics": (ExperimentOptions, FIT, "experiments.md"),
    "Units and time": (UnitOptions, FIT, "units.md"),
    "Columns and the fit": (ModelOptions, FIT, "options.md"),
    "Reading": (ReadOptions, f"{FIT} `score` takes them too.", "input-files.md"),
    "Answers": (MetricOptions, "Every answer but `decide` takes it.", "answers.md"),
    "Selecting": (SelectOptions, "Keywords and flags of `select`.", "answers.md#choosing-rows"),
    "Totals": (TotalOptions, "Keywords and flags of `total`.", "answers.md#totals"),
    "Decisions": (DecideOptions, "Keywords and flags of `decide`.", "answers.md#decisions"),
    "Plans": (PlanOptions, "Keywords and flags of `plan`.", "answers.md#planning"),
    "Backtests": (BacktestOptions, "Keywords and flags of `backtest`.", "answers.md#backtests"),
    "Output store": (OutputOptions, NO_KEYWORD, "platforms.md#object-storage"),
    "Writing": (WriteOptions, f"{NO_KEYWORD} `write` takes it.", "formats.md"),
    "Cluster": (ClusterOptions, f"{NO_KEYWORD} In Python, start a Dask client.", "deployment.md"),
    "Lake": (LakeOptions, NO_KEYWORD, "operations.md"),
}


def pages() -> dict[str, str]:
    parts = {"options.md": _options(), "commands.md": _commands(), "python.md": _python()}
    return {name: "\n".join([NOTICE, *lines]).rstrip() + "\n" for name, lines in parts.items()}


def _listed(group: type[OptionGroup]) -> dict[str, Option]:
    """Without the options of the group that it extends."""
    return {name: o for name, o in group.declared().items() if name in group.__annotations__}


def _options() -> Iterator[str]:
    yield "# Options\n"
    yield (
        "An option has one name: `max_train_rows` as a keyword or a top-level key of a TOML job "
        "file, and\n`--max-train-rows` as a flag. Flags override the file, and take lists "
        "separated by commas.\n"
    )
    for heading, (group, given_as, page) in GROUPS.items():
        yield f"## {heading}\n\n{given_as} See [the guide](../{page}).\n"
        yield "| option | value | default | meaning |\n| --- | --- | --- | --- |"
        for name, option in _listed(group).items():
            value = "true or false" if option.kind is SWITCH else option.kind.metavar.rstrip(",")
            default = "" if option.default in (None, ()) else str(option.default).lower()
            yield _row(f"`{name}`", value.replace("|", ", "), default, option.help)
        yield ""


def _commands() -> Iterator[str]:
    yield "# Commands\n\nEach has `--help`, and ends with [a status](../operations.md).\n"
    for name, command in commands.commands.items():
        usage = " ".join(command.collect_usage_pieces(click.Context(command)))
        yield f"## {name}\n\n```text\nebdask {name} {usage}\n```\n"
        yield f"{inspect.cleandoc(command.help or '')}\n"
        flags = {str(p.name): p for p in command.params if isinstance(p, click.Option)}
        shared = []
        for heading, (group, _, _) in GROUPS.items():
            listed = _listed(group)
            if all(n in flags and o.help in (flags[n].help or "") for n, o in listed.items()):
                shared.append(heading)
                flags = {n: flag for n, flag in flags.items() if n not in listed}
        if links := [f"[{h.lower()}](options.md#{h.lower().replace(' ', '-')})" for h in shared]:
            yield f"It takes the options for {', '.join(links)}.\n"
        if flags:
            yield "| flag | meaning |\n| --- | --- |"
            yield from (_row(f"`{flag.opts[0]}`", flag.help or "") for flag in flags.values())
            yield ""


def _python() -> Iterator[str]:
    yield "# Python\n\n`**options` are [the options](options.md), as keywords.\n"
    public = {name: getattr(ebdask, name) for name in ebdask.__all__ if not name.startswith("_")}
    for name in ("shrink", "read", "load_model", "refresh"):
        yield from _callable(f"## {name}", f"ebdask.{name}", public.pop(name))
    for name in ("Result", "Model", "Distribution", "Selection", "Decision"):
        yield from _class(public.pop(name))
    yield "## Errors\n"
    yield (
        "What ebdask refuses, or meets in a cluster or in storage, is one of these. Another "
        "exception, such as\nyour own regressor's, passes through.\n"
    )
    yield "| error | meaning |\n| --- | --- |"
    yield from (_row(f"`{name}`", inspect.getdoc(error) or "") for name, error in public.items())


def _class(kind: type) -> Iterator[str]:
    yield f"## {kind.__name__}\n\n{inspect.getdoc(kind)}\n"
    members = {name: member for name, member in vars(kind).items() if not name.startswith("_")}
    attributes = dict(_fields(kind)) | {
        name: inspect.getdoc(member) or ""
        for name, member in members.items()
        if isinstance(member, property | cached_property)
    }
    if attributes:
        yield "| attribute | meaning |\n| --- | --- |"
        yield from (_row(f"`{name}`", meaning) for name, meaning in attributes.items())
        yield ""
    for name, member in members.items():
        if inspect.isfunction(member):
            title = f"{kind.__name__}.{name}"
            yield from _callable(f"### {title}", f"{kind.__name__.lower()}.{name}", member)


def _fields(kind: type) -> Iterator[tuple[str, str]]:
    """A dataclass's public fields, each with the comment above it."""
    for above, line in pairwise(inspect.getsource(kind).splitlines()):
        if above.startswith("    #: ") and (field := re.match(r"    ([a-z]\w*):", line)):
            yield field[1], above.removeprefix("    #: ")


def _callable(heading: str, name: str, function: Any) -> Iterator[str]:
    [node] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    assert isinstance(node, ast.FunctionDef)
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    arguments = re.sub(r"^self(, )?", "", ast.unparse(node.args))
    returned = ast.unparse(node.returns).strip("'") if node.returns else "None"
    result = "" if returned == "None" else f" -> {returned}"
    yield f"{heading}\n\n```text\n{name}({arguments}){result}\n```\n\n{ast.get_docstring(node)}\n"


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "&#124;") for cell in cells) + " |"


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
