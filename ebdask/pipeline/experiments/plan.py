"""Give each metric its sample and its encoder, or the reason why it can have no fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError
from ebdask.checks.warnings.arms_and_metrics import about_the_controls
from ebdask.engine.partitions import Partitions
from ebdask.engine.shuffle import shuffle
from ebdask.model.hashing import FoldRule
from ebdask.model.prepare.census import Census, sample_positions
from ebdask.model.prepare.encoder import Encoder, fit_encoder, notes_on_the_seed, workable_rule
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.prepare.roles import Roles
from ebdask.model.structure.gaussian.correlations import given_loadings
from ebdask.options.arms_and_metrics import ESTIMATED
from ebdask.options.fitting import Options
from ebdask.pipeline.experiments.intake import Compared, ExperimentTable
from ebdask.pipeline.scan import Intake, default_cap, least_rows, refuse_bad_rows, too_few_rows

#: Metrics divide a training sample between them, but each may have this many rows. On the speed
#: benchmark's hardest surface that costs 1.5% against a run of its own.
LEAST_SAMPLE_ROWS = 125_000
#: The sums behind a joint fit, and the matrices in `run.json`, grow as the square of the metrics.
MAX_JOINT_METRICS = 1_000


@dataclass(frozen=True)
class MetricPlan:
    intake: Intake
    encoder: Encoder
    notes: list[str]


@dataclass(frozen=True)
class Plans:
    #: The one rule of all metrics, so that an id has one fold.
    rule: FoldRule
    planned: dict[str, MetricPlan]
    refused: dict[str, str]
    #: Of the planned metrics' noise, if it is given.
    noise_loadings: Floats | None


def plan_metrics(table: ExperimentTable, options: Options) -> Plans:
    """Also the last refusals before training."""
    refuse_bad_rows(table.problems, options)
    _refuse_without_controls(table, options)
    censuses = {name: metric.census for name, metric in table.metrics.items()}
    refused = {
        n: too_few_rows("It", c, options)
        for n, c in censuses.items()
        if c.usable < least_rows(options)
    }
    if len(refused) == len(censuses):
        raise InputError(_why_nothing_fits(table, options))
    asked = FoldRule(options.folds, options.seed)
    intakes = _intakes(table, [name for name in censuses if name not in refused], asked, options)
    largest = max(intakes.values(), key=lambda intake: intake.census.usable)
    [rule] = largest.pilot().map(_workable_rule, asked).collect()
    tries = [
        i.pilot().map(_encoder, i.census, table.roles, rule).tasks[0] for i in intakes.values()
    ]
    planned = {}
    for (name, intake), found in zip(
        intakes.items(), table.parts.engine.compute(tries), strict=True
    ):
        if isinstance(found, str):
            refused[name] = found
        else:
            planned[name] = MetricPlan(intake, found[0], found[1] + notes_on_the_seed(asked, rule))
    if not planned:
        raise InputError(refused[next(iter(intakes))])
    return Plans(rule, planned, refused, _noise_loadings(options, list(censuses), list(planned)))


def _refuse_without_controls(table: ExperimentTable, options: Options) -> None:
    metrics, roles = table.metrics.values(), table.roles.experiments
    if roles and roles.control_column and metrics and not any(m.controls for m in metrics):
        wanted = "true" if roles.control_value is None else repr(roles.control_value)
        raise InputError(
            f"No row is a control, since column {roles.control_column!r} is never {wanted}. "
            "Give 'control_arm' as COLUMN=VALUE, with the value spelled as in the table."
        )


def _why_nothing_fits(table: ExperimentTable, options: Options) -> str:
    if not table.metrics:
        return "The input has no rows."
    name, largest = max(table.metrics.items(), key=lambda item: item[1].census.usable)
    subject = f"The largest metric, {name!r:.80}," if table.roles.metric else "The input"
    flaws = (message for _, message in about_the_controls(largest.flaws, largest.census.rows))
    return " ".join([too_few_rows(subject, largest.census, options), *flaws])


def _intakes(
    table: ExperimentTable, names: list[str], rule: FoldRule, options: Options
) -> dict[str, Intake]:
    roles, engine, metrics = table.roles, table.parts.engine, table.metrics
    alone = default_cap(max(metric.census.rows for metric in metrics.values()), roles)
    cap = options.max_train_rows or max(alone // len(names), min(LEAST_SAMPLE_ROWS, alone))
    shares = {name: min(cap / metrics[name].census.usable, 1) for name in names}
    repeats = {name: metrics[name].census.repeated_ids > 0 for name in names}
    pieces = shuffle(table.parts.map(_samples, rule, shares, repeats), len(names))
    samples, intakes = pieces.map(_joined).keep().tasks, {}
    for name, task in zip(names, samples, strict=True):
        sample, found = Partitions[ParsedRows](engine, [task]), metrics[name]
        everything = table.parts.map(_rows_of, name) if shares[name] < 1 else sample
        sizes = cap, sample, shares[name], everything
        intakes[name] = Intake(roles, found.census, *sizes, found.design_effect)
    return intakes


def _samples(
    part: Compared, rule: FoldRule, shares: Mapping[str, float], repeats: Mapping[str, bool]
) -> dict[int, ParsedRows]:
    places, rows, found = {name: index for index, name in enumerate(shares)}, part.chunk.rows, {}
    for name, positions in part.by_metric():
        if name in shares:
            keys = rows.id_key[positions], rows.status[positions]
            sampled, priority = sample_positions(*keys, rule, shares[name], repeats[name])
            found[places[name]] = replace(rows.take(positions[sampled]), priority=priority)
    return found


def _joined(pieces: dict[int, ParsedRows]) -> ParsedRows:
    return ParsedRows.concat(list(pieces.values()))


def _rows_of(part: Compared, metric: str) -> ParsedRows:
    found = (positions for name, positions in part.by_metric() if name == metric)
    return part.chunk.rows.take(next(found, np.empty(0, np.intp)))


def _workable_rule(pilot: ParsedRows, rule: FoldRule) -> FoldRule:
    return workable_rule(pilot.fold_key, rule)


def _encoder(
    pilot: ParsedRows, census: Census, roles: Roles, rule: FoldRule
) -> tuple[Encoder, list[str]] | str:
    """Or else why there can be none."""
    try:
        encoder, notes = fit_encoder(pilot, census, roles, rule)
    except InputError as error:
        return str(error)
    return (encoder, notes) if encoder.rule == rule else "Nearly all its rows are in one fold."


def _noise_loadings(options: Options, names: list[str], planned: list[str]) -> Floats | None:
    if options.noise_correlation is None:
        return None
    if len(planned) > MAX_JOINT_METRICS:
        raise InputError(
            f"A joint fit takes up to {MAX_JOINT_METRICS:,} metrics, and there are "
            f"{len(planned):,}. Leave 'noise_correlation' out, or split the table by metric."
        )
    if options.noise_correlation == ESTIMATED:
        return None
    return given_loadings(options.noise_correlation, names, planned)
