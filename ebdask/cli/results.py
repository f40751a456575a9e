"""Commands that hand a run's results back: select and export."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

import ebdask
from ebdask.base.errors import counted
from ebdask.base.redaction import printable
from ebdask.cli.flags import Command, flags_for, settings_of, storage_options_flag
from ebdask.cli.help import SectionedCommand
from ebdask.cli.shell import reported, running_on_cluster
from ebdask.options.cluster import ClusterOptions
from ebdask.options.results import OutputOptions, SelectOptions

SHOWN_ROWS = 10
table_flag = click.option(
    "--table", metavar="NAME", help="The table to write, if FILE is a database's URL."
)


def output_flag(rows: str) -> Any:
    written = f"Write {rows} to a .csv, .xlsx or .parquet file."
    return click.option("--output", metavar="FILE", help=written)


def writing_flags(command: Command) -> Command:
    overwrite = click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
    return overwrite(flags_for(OutputOptions)(command))


def how_to_write(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `export`."""
    storage_options = settings_of(None, flags).output_storage
    return {n: flags[n] for n in ("table", "overwrite")} | {"storage_options": storage_options}


@contextmanager
def opened(flags: dict[str, Any]) -> Iterator["ebdask.Result"]:
    """The run, on its cluster. An output that would be refused is refused first."""
    from ebdask.io.export import target_at

    settings = settings_of(None, flags)
    if flags.get("output") is not None:
        target_at(flags["output"], **how_to_write(flags))
    with running_on_cluster(settings):
        yield ebdask.read(flags["run"], storage_options=settings.storage)


@click.command(cls=SectionedCommand)
@click.argument("run")
@flags_for(SelectOptions)
@output_flag("the chosen rows")
@table_flag
@writing_flags
@storage_options_flag
@flags_for(ClusterOptions)
@reported()
def select(**flags: Any) -> None:
    """Choose the best rows of RUN, and correct their total for the winner's curse."""
    settings, output = settings_of(None, flags), flags["output"]
    settings.parse(SelectOptions)
    with opened(flags) as result:
        selection = result.select(**settings.given(SelectOptions))
        rows = selection._best(SHOWN_ROWS)
        if output is not None:
            selection.export(output, **how_to_write(flags))
    shown = [*rows.columns[: rows.columns.get_loc("se")], "posterior_mean", "lower", "upper"]
    shown += [name for name in ("prob_above", "prob_best") if name in rows and name not in shown]
    if len(rows):
        click.echo(f"{selection._heading(len(rows))}\n{rows[shown].to_string(index=False)}")
    click.echo(str(selection))
    if output is not None:
        click.echo(f"Wrote them to {printable(output)}.")


@click.command(cls=SectionedCommand)
@click.argument("run")
@click.argument("file")
@table_flag
@writing_flags
@storage_options_flag
@flags_for(ClusterOptions)
@reported()
def export(file: str, **flags: Any) -> None:
    """Write the estimates of RUN to one .csv, .xlsx or .parquet FILE, or to a database."""
    with opened(flags) as result:
        result.export(file, **how_to_write(flags))
    click.echo(f"Wrote {counted(result.summary['rows'], 'row')} to {printable(file)}.")
    if codes := dict.fromkeys(warning["code"] for warning in result.summary["warnings"]):
        kind = "table" if flags["table"] else "file"
        click.echo(f"The {kind} does not carry the run's warnings: {', '.join(codes)}.")
