"""Read and validate a table as a run would, and train nothing."""

from dataclasses import dataclass

from ebdask.base.arrays import Integers
from ebdask.base.errors import InputError
from ebdask.checks.warnings.arms_and_metrics import (
    about_the_controls,
    notes_of_all,
    notes_on_the_names,
    small_metric,
)
from ebdask.checks.warnings.rows import about_the_remarks, notes_on
from ebdask.engine.executor import Engine
from ebdask.io.read import Input
from ebdask.io.read.source import Source
from ebdask.model.means.choose import choose_learner
from ebdask.model.noise.protocol import STATUSES
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.roles import Roles
from ebdask.options.fitting import Options
from ebdask.pipeline.experiments.intake import read_experiments
from ebdask.pipeline.experiments.plan import plan_metrics
from ebdask.pipeline.scan import build_encoder, open_table, take_in

#: The rows by status, each metric's census, notes, and any refusal.
Findings = tuple[Integers, list[Census], list[str], InputError | None]


@dataclass(frozen=True)
class Check:
    #: (name, role, type) for each column that a run would read.
    columns: list[tuple[str, str, str]]
    rows_by_status: dict[str, int]
    notes: list[str]
    #: Why a run would refuse this table, if it would.
    refusal: InputError | None


def check(data: Input, options: Options, engine: Engine) -> Check:
    choose_learner(options)
    source, roles = open_table(data, options, engine)
    look = _look_at_experiments if roles.experiments else _look_at_rows
    by_status, censuses, notes, refusal = look(source, roles, options)
    # Of several metrics, the one with the most levels is shown.
    levels = {
        name: max((len(census.levels[i].hashes) for census in censuses), default=0)
        for i, name in enumerate(roles.levels)
    }
    parts = {name for expansion in roles.expansions for name in expansion.names}
    given = (field for field in source.schema if field.name not in parts)
    columns = [(field.name, _role(field.name, roles, levels), str(field.type)) for field in given]
    statuses = dict(zip(STATUSES, by_status.tolist(), strict=False))
    return Check(columns, statuses, [*source.notes, *notes], refusal)


def _look_at_rows(source: Source, roles: Roles, options: Options) -> Findings:
    intake, refusal = take_in(source, roles, options), None
    try:
        _, notes = build_encoder(intake, intake.pilot(), options)
    except InputError as error:
        notes, refusal = [], error
    return intake.census.by_status, [intake.census], notes + _notes(intake.census), refusal


def _look_at_experiments(source: Source, roles: Roles, options: Options) -> Findings:
    table, refusal = read_experiments(source, roles), None
    notes = {name: _notes(metric.census) for name, metric in table.metrics.items()}
    for name, metric in table.metrics.items():
        notes[name] += (
            message for _, message in about_the_controls(metric.flaws, metric.census.rows)
        )
    try:
        plans = plan_metrics(table, options)
        for name, planned in plans.planned.items():
            notes[name] += planned.notes
        for name, reason in plans.refused.items():
            notes[name].append(small_metric(reason)[1])
    except InputError as error:
        refusal = error
    censuses = [metric.census for metric in table.metrics.values()]
    return table.by_status, censuses, [*notes_of_all(notes), *notes_on_the_names(notes)], refusal


def _notes(census: Census) -> list[str]:
    notes = [*map(str, census.problems), *notes_on(census.remarks, census.rows)]
    notes += (message for _, message in about_the_remarks(census.remarks, census.rows))
    if census.repeated_ids:
        notes.append(f"Rows with the id of an earlier row: {census.repeated_ids:,}.")
    return notes


def _role(name: str, roles: Roles, levels: dict[str, int]) -> str:
    holders = {
        "id": roles.id,
        "group": roles.group,
        "metric": (roles.metric,),
        "control_arm": (roles.experiments and roles.experiments.control_column,),
        **{option: (column,) for option, column in roles.measurements.items()},
        "covariate (number)": roles.numbers,
        f"covariate ({levels.get(name, 0):,} levels)": roles.levels,
        "covariate (tags)": [e.column for e in roles.expansions if e.separator],
        "covariate (embedding)": [e.column for e in roles.expansions if not e.separator],
        "keep": roles.keep,
    }
    return ", ".join(role for role, names in holders.items() if name in names)
