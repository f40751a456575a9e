"""Commands that only read: check and select."""

from typing import Any

import click

import ebdask
from ebdask.cli.flags import Settings, flags_for, storage_options_flag
from ebdask.cli.shell import reported, running_on_cluster
from ebdask.errors import InputError
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.options.selecting import SelectOptions

SHOWN_ROWS = 10


@click.command()
@click.argument("input", required=False)
@click.option("--config", metavar="FILE", help="A TOML job file. Flags override it.")
@flags_for(Options, ClusterOptions)
@reported()
def check(config: str | None, **flags: Any) -> None:
    """Read and validate INPUT, and say what a run would use."""
    settings = Settings.merged(config, flags)
    options, data = settings.parse(Options), settings.path("input")
    from ebdask.runs import check_table

    with running_on_cluster(settings):
        found = check_table(data, options)
    table = [("Column", "Role", "Type"), *found.columns]
    name_width, role_width = (max(len(row[i]) for row in table) for i in (0, 1))
    for name, role, kind in table:
        click.echo(f"{name:{name_width}}  {role:{role_width}}  {kind}")
    statuses = ", ".join(f"{count:,} {status}" for status, count in found.rows_by_status.items())
    click.echo(f"Rows: {sum(found.rows_by_status.values()):,} ({statuses})")
    for note in found.notes:
        click.echo(f"Note: {note}")
    if found.refusal:
        raise found.refusal
    click.echo("A run would accept this input.")


@click.command()
@click.argument("run")
@flags_for(SelectOptions)
@click.option("--output", metavar="FILE", help="Write the chosen rows to a new Parquet file.")
@storage_options_flag
@flags_for(ClusterOptions)
@reported()
def select(run: str, output: str | None, **flags: Any) -> None:
    """Choose the best rows of RUN, and correct their total for the winner's curse."""
    from ebdask.locations import filesystem_of, printable

    settings = Settings.merged(None, flags)
    settings.parse(SelectOptions)
    storage_options = settings.parse(ReadOptions).storage_options
    if output is not None:
        filesystem, path = filesystem_of(output, storage_options)
        if not output.endswith(".parquet") or filesystem.exists(path):
            raise InputError(f"{printable(output)} must be a new file that ends in .parquet.")
    with running_on_cluster(settings):
        result = ebdask.read(run, storage_options=storage_options)
        selection = result.select(**settings.given(SelectOptions))
        rows = selection.to_pandas()
    shown = [*rows.columns[: rows.columns.get_loc("se")], "posterior_mean", "lower", "upper"]
    shown += [name for name in ("prob_above", "prob_best") if name in rows and name not in shown]
    if len(rows):
        click.echo(rows[shown].head(SHOWN_ROWS).to_string(index=False))
    click.echo(str(selection))
    if output is not None:
        with filesystem.open(path, "wb") as stream:
            rows.to_parquet(stream, index=False)
