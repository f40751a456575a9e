"""Read and validate a table as a run would, and train nothing."""

from dataclasses import dataclass

from ebdask.assess.warnings.rows import about_the_remarks, notes_on
from ebdask.engine.executor import Engine
from ebdask.errors import InputError
from ebdask.ingest import Input
from ebdask.job.intake import build_encoder, open_table, take_in
from ebdask.learn.choose import choose_learner
from ebdask.noise.protocol import STATUSES
from ebdask.options.fitting import Options
from ebdask.prepare.roles import Roles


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
    intake, refusal = take_in(source, roles, options), None
    census = intake.census
    try:
        _, notes = build_encoder(intake, intake.pilot(), options)
    except InputError as error:
        notes, refusal = list(source.notes), error
    notes += map(str, census.problems)
    notes += notes_on(census.remarks, census.rows)
    notes += (message for _, message in about_the_remarks(census.remarks, census.rows))
    if census.repeated_ids:
        notes.append(f"Rows with the id of an earlier row: {census.repeated_ids:,}.")
    levels = {
        name: len(found.hashes) for name, found in zip(roles.levels, census.levels, strict=True)
    }
    columns = [(f.name, _role(f.name, roles, levels), str(f.type)) for f in source.schema]
    return Check(
        columns, dict(zip(STATUSES, census.by_status.tolist(), strict=True)), notes, refusal
    )


def _role(name: str, roles: Roles, levels: dict[str, int]) -> str:
    holders = {
        "id": roles.id,
        "group": roles.group,
        **{option: (column,) for option, column in roles.measurements.items()},
        "covariate (number)": roles.numbers,
        f"covariate ({levels.get(name, 0):,} levels)": roles.levels,
        "keep": roles.keep,
    }
    return ", ".join(role for role, names in holders.items() if name in names)
