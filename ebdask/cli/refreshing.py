"""Commands for a lake: refresh, runs and rollback."""

import logging
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from ebdask.base.errors import StorageError
from ebdask.cli.flags import flags_for, settings_of, storage_options_flag
from ebdask.cli.help import SectionedCommand
from ebdask.cli.shell import reported
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.lake import LakeOptions
from ebdask.options.results import OutputOptions
from ebdask.options.settings import Settings

if TYPE_CHECKING:
    from ebdask.io.store.lake_folder import Lake

log = logging.getLogger("ebdask")
_job_file = click.argument("config", metavar="JOB_FILE")
_output = click.option("--output", metavar="LAKE", help="Instead of the job file's output.")


@click.command(cls=SectionedCommand)
@_job_file
@click.option("--force", is_flag=True, help="Run even if nothing has changed.")
@click.option("--input", metavar="PATH", help="Instead of the job file's input.")
@_output
@flags_for(LakeOptions, Options, OutputOptions, ClusterOptions)
@reported()
def refresh(config: str, force: bool, **flags: Any) -> None:
    """Publish a new run in the job file's output, a lake, if the input or options changed."""
    settings = settings_of(config, flags)
    settings.parse(Options), settings.parse(LakeOptions)  # Refused before the slow imports.
    from ebdask.api.refresh import refresh_lake
    from ebdask.io.store.run import read_exhibits
    from ebdask.report.text import describe

    run, is_new = refresh_lake(settings, force)
    log.info("Published" if is_new else "Nothing has changed", extra={"run": run.id})
    if is_new:
        described = describe(run.summary, read_exhibits(run))
        click.echo(f"{described}\nPublished: {run.folder} (start with report.html)")
    else:
        click.echo(f"Unchanged: {run.folder}")


@click.command(cls=SectionedCommand)
@_job_file
@_output
@storage_options_flag
@flags_for(OutputOptions)
@reported()
def runs(config: str, **flags: Any) -> None:
    """List the runs in the job file's lake, oldest first. A star marks the published one."""
    from ebdask.io.lake.history import finished_runs

    lake, published = _lake(settings_of(config, flags)), None
    found = finished_runs(lake)
    # This list is how a damaged pointer gets mended.
    with suppress(StorageError):
        published = (lake.latest() or {}).get("run")
    for run in found:
        codes = sorted({warning["code"] for warning in run.summary["warnings"]})
        remarks = ", ".join(["DAMAGED"] * bool(run.fault()) + codes)
        star = "*" if run.id == published else " "
        click.echo(f"{star} {run.id}  {run.summary['rows']:>13,} rows  {remarks}".rstrip())


@click.command(cls=SectionedCommand)
@_job_file
@click.option("--to", metavar="RUN", help="A run's id. Default: the one before the published run.")
@_output
@storage_options_flag
@flags_for(OutputOptions)
@reported()
def rollback(config: str, to: str | None, **flags: Any) -> None:
    """Publish an earlier run of the job file's lake, until the input or options change."""
    from ebdask.io.lake.history import mirrors_of, roll_back

    settings = settings_of(config, flags)
    lake, options = _lake(settings), settings.parse(LakeOptions)
    mirrors = mirrors_of(lake, options, settings.output_storage)
    click.echo(f"Published: {roll_back(lake, to, mirrors, options.lease).folder}")


def _lake(settings: Settings) -> "Lake":
    from ebdask.io.locations import folder_of
    from ebdask.io.store.lake_folder import Lake

    return Lake(*folder_of(settings.path("output"), settings.output_storage))
