"""Commands that answer a question about a run: explain, total, decide, plan and backtest."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

import ebdask
from ebdask.base.redaction import printable
from ebdask.cli.flags import Command, flags_for, settings_of, storage_options_flag
from ebdask.cli.help import SectionedCommand
from ebdask.cli.results import (
    SHOWN_ROWS,
    how_to_write,
    opened,
    output_flag,
    table_flag,
    writing_flags,
)
from ebdask.cli.shell import reported
from ebdask.options.base import OptionGroup
from ebdask.options.cluster import ClusterOptions
from ebdask.options.reading import ReadOptions
from ebdask.options.results import (
    BacktestOptions,
    DecideOptions,
    MetricOptions,
    PlanOptions,
    TotalOptions,
)

if TYPE_CHECKING:
    import pandas as pd

#: A longer table is printed in part, and `explain` takes so many metrics unless one is named.
PRINTED_ROWS, EXPLAINED_METRICS = 60, 10


def answer(group: type[OptionGroup], table: str) -> Callable[[Command], Command]:
    """The flags that all these commands have."""
    # In a backtest, `table` is the later estimates'.
    own = (
        [flags_for(ReadOptions)] if group is BacktestOptions else [table_flag, storage_options_flag]
    )
    steps = flags_for(group), output_flag(table), writing_flags, *own

    def decorate(command: Command) -> Command:
        for step in reversed((*steps, flags_for(ClusterOptions), reported())):
            command = step(command)
        return command

    return decorate


@click.command(cls=SectionedCommand)
@click.argument("run")
@answer(MetricOptions, "the coefficients and the effects")
def explain(**flags: Any) -> None:
    """Describe the true effects in RUN, and what its covariates do to them."""
    import pandas as pd

    from ebdask.report.explained import NO_CAUSE, Units, describe_distribution

    with _opened(MetricOptions, flags) as (result, options):
        fitted = [
            n
            for n, own in result.summary.get("metrics", {}).items()
            if own["prior"]["name"] != "none"
        ]
        metrics: list[str | None] = [options["metric"]] if options else [*fitted] or [None]
        tables, scale = [], Units.of(result.summary).working
        for metric in metrics[:EXPLAINED_METRICS]:
            click.echo(f"Metric {metric!r:.80}\n" * (metric is not None), nl=False)
            click.echo(describe_distribution(result.distribution(metric), result.summary) + "\n")
            try:
                coefficients, effects = result.coefficients(metric), result.effects(metric)
            except ebdask.InputError as reason:
                click.echo(f"{reason}\n")
                continue
            click.echo(f"Coefficients of a linear meta-regression{scale}:\n{_text(coefficients)}\n")
            if len(effects):
                click.echo(f"The learned prior mean, less its average{scale}:\n{_text(effects)}\n")
            effects = effects.rename(columns={"covariate": "term", "effect": "estimate"})
            both = pd.concat(
                [coefficients.assign(kind="coefficient"), effects.assign(kind="effect")]
            )
            tables.append(both.assign(metric=metric))
    if len(metrics) > EXPLAINED_METRICS:
        click.echo(
            f"Give --metric for any of the other {len(metrics) - EXPLAINED_METRICS:,} metrics."
        )
    if any(len(table) > 1 for table in tables):
        click.echo(NO_CAUSE)
    columns = ["metric"] * bool(fitted) + [
        "kind",
        "term",
        "value",
        "estimate",
        "se",
        "lower",
        "upper",
    ]
    found = pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns)
    _write(found.astype({"value": "string"}), flags)


@click.command(cls=SectionedCommand)
@click.argument("run")
@answer(TotalOptions, "the totals")
def total(**flags: Any) -> None:
    """Add up the true effects in RUN, with an interval."""
    with _opened(TotalOptions, flags) as (result, options):
        _show(result.total(**options), flags)


@click.command(cls=SectionedCommand)
@click.argument("run")
@answer(DecideOptions, "every experiment's decision")
def decide(**flags: Any) -> None:
    """Ship, stop or continue each experiment in RUN."""
    with _opened(DecideOptions, flags) as (result, options):
        decision = result.decide(**options)
        leading, experiments = decision._leading(SHOWN_ROWS), sum(decision.counts.values())
        if len(leading):
            width = leading.reason.str.len().max()
            shown = _text(leading.assign(reason=leading.reason.str.ljust(width)))
            click.echo(f"The first {len(leading)} of {experiments:,}:\n{shown}")
        click.echo(str(decision))
        # A sum of ratios is no combined effect.
        if (
            decision.counts["ship"]
            and result.summary["options"].get("scale", "identity") == "identity"
        ):
            [(_, claimed, corrected, lower, upper)] = decision.total().to_numpy().tolist()
            click.echo(
                f"What ships adds up to {corrected:.4g} in the goal "
                f"({100 * result.summary['options']['level']:g}% interval: {lower:.4g} to "
                f"{upper:.4g}), where the raw estimates claim {claimed:.4g}."
            )
        if (output := flags["output"]) is not None:
            decision.export(output, **how_to_write(flags))
            click.echo(f"Wrote them to {printable(output)}.")


@click.command(cls=SectionedCommand)
@click.argument("run")
@answer(PlanOptions, "the plan")
def plan(**flags: Any) -> None:
    """Show how a new experiment like those in RUN would fare, at each size."""
    with _opened(PlanOptions, flags) as (result, options):
        _show(result.plan(**options), flags)


@click.command(cls=SectionedCommand)
@click.argument("run")
@click.argument("later")
@answer(BacktestOptions, "the comparison")
def backtest(later: str, **flags: Any) -> None:
    """Check the claims of RUN against LATER estimates of the same ids."""
    reading = settings_of(None, flags).given(ReadOptions)
    from ebdask.io.locations import is_database

    if is_database(flags["output"] or ""):
        raise ebdask.InputError("A backtest's output must be a file, since 'table' is LATER's.")
    flags["table"] = None
    with _opened(BacktestOptions, flags) as (result, options):
        _show(result.backtest(later, **options, **reading), flags)


@contextmanager
def _opened(
    group: type[OptionGroup], flags: dict[str, Any]
) -> Iterator[tuple["ebdask.Result", dict[str, Any]]]:
    """The run and the command's options, which are checked before the work."""
    settings = settings_of(None, flags)
    settings.parse(group)
    with opened(flags) as result:
        yield result, settings.given(group)


def _text(frame: "pd.DataFrame") -> str:
    if frame.empty:
        return "No rows."
    text = frame.head(PRINTED_ROWS).to_string(index=False, float_format=_number, na_rep="")
    more = f"\nAnd {len(frame) - PRINTED_ROWS:,} more rows, which --output writes."
    return "\n".join(line.rstrip() for line in text.splitlines()) + more * (
        len(frame) > PRINTED_ROWS
    )


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def _show(frame: "pd.DataFrame", flags: dict[str, Any]) -> None:
    click.echo(_text(frame))
    _write(frame, flags)


def _write(frame: "pd.DataFrame", flags: dict[str, Any]) -> None:
    import pyarrow as pa

    from ebdask.io.export import target_at

    if (output := flags["output"]) is not None:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        target_at(output, **how_to_write(flags)).write([table], table.schema, len(table))
        click.echo(f"Wrote {printable(output)}.")
