"""Commands that hand a run's results back: select and export."""

from typing import Any

import click

import ebdask
from ebdask.base.errors import counted
from ebdask.base.redaction import printable
from ebdask.cli.flags import Settings, flags_for, storage_options_flag
from ebdask.cli.shell import reported, running_on_cluster
from ebdask.options.cluster import ClusterOptions
from ebdask.options.reading import ReadOptions
from ebdask.options.results import SelectOptions

SHOWN_ROWS = 10
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")


@click.command()
@click.argument("run")
@flags_for(SelectOptions)
@click.option(
    "--output", metavar="FILE", help="Write the chosen rows to a .csv, .xlsx or .parquet file."
)
@overwrite_flag
@storage_options_flag
@flags_for(ClusterOptions)
@reported()
def select(run: str, output: str | None, overwrite: bool, **flags: Any) -> None:
    """Choose the best rows of RUN, and correct their total for the winner's curse."""
    from ebdask.io.export import Target

    settings = Settings.merged(None, flags)
    settings.parse(SelectOptions)
    storage_options = settings.parse(ReadOptions).storage_options
    if output is not None:
        Target.at(output, overwrite, storage_options)  # Refused before the work.
    with running_on_cluster(settings):
        result = ebdask.read(run, storage_options=storage_options)
        selection = result.select(**settings.given(SelectOptions))
        rows = selection._best(SHOWN_ROWS)
        if output is not None:
            selection.export(output, overwrite=overwrite, storage_options=storage_options)
    shown = [*rows.columns[: rows.columns.get_loc("se")], "posterior_mean", "lower", "upper"]
    shown += [name for name in ("prob_above", "prob_best") if name in rows and name not in shown]
    if len(rows):
        click.echo(f"{selection._heading(len(rows))}\n{rows[shown].to_string(index=False)}")
    click.echo(str(selection))
    if output is not None:
        click.echo(f"Wrote them to {printable(output)}.")


@click.command()
@click.argument("run")
@click.argument("file")
@overwrite_flag
@storage_options_flag
@flags_for(ClusterOptions)
@reported()
def export(run: str, file: str, overwrite: bool, **flags: Any) -> None:
    """Write the estimates of RUN to one .csv, .xlsx or .parquet FILE."""

    settings = Settings.merged(None, flags)
    storage_options = settings.parse(ReadOptions).storage_options
    with running_on_cluster(settings):
        result = ebdask.read(run, storage_options=storage_options)
        result.export(file, overwrite=overwrite, storage_options=storage_options)
    click.echo(f"Wrote {counted(result.summary['rows'], 'row')} to {printable(file)}.")
    if codes := dict.fromkeys(warning["code"] for warning in result.summary["warnings"]):
        click.echo(f"The file does not carry the run's warnings: {', '.join(codes)}.")
