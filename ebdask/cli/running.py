"""Commands that write: run, score and simulate."""

from typing import Any

import click

import ebdask
from ebdask.base.redaction import printable
from ebdask.cli.flags import flags_for, settings_of, storage_options_flag
from ebdask.cli.help import SectionedCommand
from ebdask.cli.messages import with_flags
from ebdask.cli.shell import reported, running_on_cluster
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.options.results import WriteOptions
from ebdask.options.settings import Settings


@click.command(cls=SectionedCommand)
@click.argument("input", required=False)
@click.argument("output", required=False)
@click.option("--config", metavar="FILE", help="A TOML job file. Flags override it.")
@flags_for(Options, WriteOptions, ClusterOptions)
@reported()
def run(config: str | None, **flags: Any) -> None:
    """Shrink the estimates in INPUT, and write a run folder to OUTPUT.

    Most tables need --estimate with --se, or --successes with --trials. `ebdask check INPUT`
    proposes the options for yours.
    """
    settings = settings_of(config, flags)
    settings.parse(Options)
    data = settings.path("input")
    _check_output(settings)
    with running_on_cluster(settings):
        _write(ebdask.shrink(data, **settings.given(Options)), settings)


@click.command(cls=SectionedCommand)
@click.argument("run")
@click.argument("input")
@click.argument("output")
@click.option("--allow-pickle", is_flag=True, help="Load a custom regressor. It can run any code.")
@flags_for(ReadOptions, WriteOptions, ClusterOptions)
@reported()
def score(run: str, allow_pickle: bool, **flags: Any) -> None:
    """Shrink the new rows in INPUT with the model saved in RUN."""
    settings = settings_of(None, flags)
    _check_output(settings)
    from ebdask.io.locations import scheme_of

    # RUN is an earlier output, so it is in the output's store if its URL is of that kind.
    is_beside_output = scheme_of(run) == scheme_of(settings.path("output"))
    storage_options = settings.output_storage if is_beside_output else settings.storage
    model = ebdask.read(run, allow_pickle=allow_pickle, storage_options=storage_options).model
    with running_on_cluster(settings):
        _write(model.score(settings.path("input"), **settings.given(ReadOptions)), settings)


@click.command(cls=SectionedCommand)
@click.argument("output")
@click.option(
    "--rows",
    type=click.IntRange(1),
    default=100_000,
    show_default=True,
    help="About how many rows.",
)
@click.option(
    "--arms",
    type=click.IntRange(2, 26),
    help="Write raw counts for so many arms, the control included.",
)
@click.option(
    "--metrics", type=click.IntRange(1, 1000), help="And for so many metrics of each arm."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Seeds the simulation."
)
@storage_options_flag
@flags_for(ClusterOptions)
@reported()
def simulate(rows: int, arms: int | None, metrics: int | None, seed: int, **flags: Any) -> None:
    """Write a Parquet lake of A/B tests, with their true effects, to OUTPUT."""
    from ebdask.engine.executor import job_engine
    from ebdask.io.simulate import COVARIATES, Design, simulate

    settings = settings_of(None, flags)
    design, experiments, options = None, rows, "--id experiment_id --estimate lift --se lift_se"
    if arms or metrics:
        design = Design(arms or 2, metrics or 1)
        experiments, options = max(rows // (design.arms * design.metrics), 1), design.options
    with running_on_cluster(settings), job_engine() as engine:
        simulate(settings.path("output"), experiments, design, seed, engine, settings.storage)
    click.echo(
        f"Wrote {experiments:,} experiments. To shrink them, give `ebdask run` these options:\n"
        f"  {options} --covariates '{COVARIATES}'"
    )


def _check_output(settings: Settings) -> None:
    """Refuse before the work rather than after it."""
    from ebdask.io.locations import check_apart, folder_of
    from ebdask.io.store.publish import check_output
    from ebdask.io.store.run_folder import RunFolder

    output, overwrite = settings.path("output"), settings.parse(WriteOptions).overwrite
    check_apart(
        settings.path("input"), settings.parse(ReadOptions), output, settings.output_storage
    )
    check_output(RunFolder(*folder_of(output, settings.output_storage)), overwrite)


def _write(result: "ebdask.Result", settings: Settings) -> None:
    output, overwrite = settings.path("output"), settings.parse(WriteOptions).overwrite
    result.write(output, overwrite=overwrite, storage_options=settings.output_storage)
    click.echo(f"{with_flags(repr(result))}\nOutput: {printable(output)} (start with report.html)")
