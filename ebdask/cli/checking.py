"""The command that says what a table holds, and what a run would make of it."""

import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import click

from ebdask.base.errors import InputError
from ebdask.base.redaction import printable
from ebdask.cli.flags import flags_for, settings_of
from ebdask.cli.help import SectionedCommand
from ebdask.cli.messages import shell_word, with_flags
from ebdask.cli.shell import reported, running_on_cluster
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.noise import NoiseOptions
from ebdask.options.reading import ReadOptions
from ebdask.options.settings import Settings

if TYPE_CHECKING:
    from ebdask.cli.propose import Proposal
    from ebdask.cli.propose.trial import Trial
    from ebdask.pipeline.check import Check

SHOWN_COLUMNS, SHOWN_ALTERNATIVES, LINE_WIDTH = 40, 4, 92
#: Why a proposal has each of the options that need a reason.
REASONS = {
    "where": "it leaves out totals, or rows of another level or measure than the rest.",
    "metric": "the rows measure different things, so each gets a fit of its own.",
    "latest": "the rows are running totals, and only the last of each counts.",
    "control_arm": "each arm is compared with this one. Make sure that it is the control.",
    "unit": "these rows measure one thing, so they inform each other.",
    "scale": "the estimates are ratios, or their limits are even on this scale.",
    "symmetric": "which allele or condition counts as positive is arbitrary.",
    "selected_by": "only significant rows are here. If you know the rule, give that.",
    "sequential": "tests seem to have been stopped on reaching significance.",
    "withheld": "small counts seem to be suppressed. Check the range with the publisher.",
    "bad_rows": "rows with impossible values get the prior alone.",
}


@click.command(cls=SectionedCommand)
@click.argument("input", required=False)
@click.option("--config", metavar="FILE", help="A TOML job file. Flags override it.")
@flags_for(Options, ClusterOptions)
@reported()
def check(config: str | None, **flags: Any) -> None:
    """List the columns of INPUT, and propose a command for it.

    Given an estimate and its noise, it instead validates INPUT and says what a run would use.
    """
    settings = settings_of(config, flags)
    data = settings.path("input")
    if config is None and not settings.given(NoiseOptions):
        if data.lower().endswith(".toml"):
            raise InputError("That is a job file: give it as --config.")
        with running_on_cluster(settings):
            _propose(data, settings)
        return
    options = settings.parse(Options)
    from ebdask.pipeline.check import check_table

    with running_on_cluster(settings):
        found = check_table(data, options)
    _echo_table([("Column", "Role", "Type"), *found.columns])
    _echo_findings(found, found.warnings)
    if found.refusal:
        raise found.refusal
    click.echo("A run would accept this input.")


def _propose(data: str, settings: Settings) -> None:
    from ebdask.cli.propose import propose
    from ebdask.cli.propose.trial import best_trial
    from ebdask.pipeline.check import preview_table

    table, rows = preview_table(data, settings.parse(ReadOptions))
    columns = [
        (f.name, str(f.type).removeprefix("large_"), _example(table[f.name])) for f in table.schema
    ]
    _echo_table([("Column", "Type", "Example"), *columns[:SHOWN_COLUMNS]])
    if more := [name for name, *_ in columns[SHOWN_COLUMNS:]]:
        click.echo(_plain(f"And: {', '.join(more)}"))
    proposal, given = propose(table), settings.given(Options)
    if not proposal.options:
        reason = "\n".join(map(_plain, proposal.reason.splitlines()))
        click.echo(f"Rows: {rows:,}\n\n{with_flags(reason)}")
        return
    options = proposal.options | given
    if "where" in given and "where" in proposal.options:
        options["where"] = f"({given['where']}) and {proposal.options['where']}"
    _echo_proposal(data, proposal, best_trial(data, options), given)


def _echo_proposal(
    data: str, proposal: "Proposal", trial: "Trial", given: Mapping[str, Any]
) -> None:
    if trial.check:
        _echo_findings(trial.check, [w for w in trial.warnings if w not in trial.withdrawals])
    _echo_command(data, trial.options)
    if proposal.reason:
        click.echo(proposal.reason)
    for option, reason in REASONS.items():
        if option in trial.options and trial.options[option] != given.get(option):
            click.echo(f"--{option.replace('_', '-')}: {reason}")
    if trial.options.keys() & {"control", "control_arm"} and "lift" not in given:
        click.echo("Lifts are arm less control. For shares of the control, add --lift relative.")
    if trial.refusal:
        click.echo(with_flags(f"\nAs it stands, that would be refused. {trial.refusal}"))
    for code, message in trial.withdrawals:
        click.echo(
            with_flags(f"\nAs it stands, its results could not be trusted [{code}]. {message}")
        )
    if others := proposal.alternatives:
        click.echo("\nOther estimates, or other ways to give their noise:\n")
        for other in others[:SHOWN_ALTERNATIVES]:
            click.echo(_wrapped(_flags(other)))
        if len(others) > SHOWN_ALTERNATIVES:
            click.echo(f"  and {len(others) - SHOWN_ALTERNATIVES} more")


def _echo_command(data: str, options: Mapping[str, Any]) -> None:
    click.echo("\nThis command suits the columns' names and values. Check it before you run it:\n")
    name = re.match(r"(\w[\w-]*)?", PurePath(printable(data)).name)
    output = f"{name[0]}-shrunk" if name and name[0] else "shrunk"
    command = shlex.join(["ebdask", "run", printable(data), output])
    public = {name: value for name, value in options.items() if name != "storage_options"}
    click.echo(_wrapped([command, *_flags(public)]) + "\n")
    if printable(data) != data:
        click.echo("Put back the URL's user, password and parameters, which are never shown.")
    click.echo("Add --covariates if other columns, known beforehand, may predict the effects.")


def _echo_table(rows: Sequence[tuple[str, str, str]]) -> None:
    first, second = (max(len(row[i]) for row in rows) for i in (0, 1))
    for name, middle, last in rows:
        click.echo(_plain(f"{name:{first}}  {middle:{second}}  {last}".rstrip()))


def _echo_findings(found: "Check", warnings: Sequence[tuple[str, str]]) -> None:
    statuses = ", ".join(f"{count:,} {status}" for status, count in found.rows_by_status.items())
    click.echo(f"Rows: {sum(found.rows_by_status.values()):,} ({statuses})")
    for note in found.notes:
        click.echo(with_flags(f"Note: {note}"))
    for code, message in warnings:
        click.echo(with_flags(f"Warning [{code}]: {message}"))


def _example(column: Any) -> str:
    with suppress(IndexError, OverflowError):
        return f"{column.drop_null()[0].as_py()!s:.40}"
    return ""


def _flags(options: Mapping[str, Any]) -> list[str]:
    return [
        f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        + ("" if isinstance(value, bool) else f" {shell_word(str(value))}")
        for name, value in options.items()
    ]


def _wrapped(pieces: Sequence[str]) -> str:
    lines = [f"  {pieces[0]}"]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) > LINE_WIDTH:
            lines.append("   ")
        lines[-1] += f" {piece}"
    return " \\\n".join(map(_plain, lines))


def _plain(text: str) -> str:
    """A file's text may not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
