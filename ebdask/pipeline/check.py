"""Read and validate a table as a run would, and train nothing."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.errors import InputError
from ebdask.checks.warnings.arms_and_metrics import (
    about_the_controls,
    notes_of_all,
    notes_on_the_names,
    small_metric,
)
from ebdask.checks.warnings.rows import about_the_remarks, notes_on
from ebdask.engine.executor import job_engine
from ebdask.io.read import Input
from ebdask.model.means.choose import choose_learner
from ebdask.model.noise.protocol import STATUSES
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.roles import Roles
from ebdask.model.structure.choose import choose_structure
from ebdask.options.fitting import Options
from ebdask.pipeline.open import open_to_fit
from ebdask.pipeline.sample import first_draw, sample_metrics
from ebdask.pipeline.scan import scan


@dataclass(frozen=True)
class Check:
    #: (name, role, type) for each column that a run would read.
    columns: list[tuple[str, str, str]]
    rows_by_status: dict[str, int]
    notes: list[str]
    #: Why a run would refuse this table, if it would.
    refusal: InputError | None


def check_table(data: Input, options: Options) -> Check:
    choose_learner(options)
    with job_engine(options.timeout) as engine:
        source, roles = open_to_fit(data, options, engine)
        table, drawn = scan(source, roles, {}, first_draw(source, roles, options))
        notes, refusal = {name: _notes(own) for name, own in table.censuses.items()}, None
        try:
            samples, unfitted = sample_metrics(table, drawn, options)
            choose_structure(roles, options, list(table.censuses), list(samples))
            notes |= {name: own.notes + notes[name] for name, own in samples.items()}
            notes |= {name: [*notes[name], small_metric(why)[1]] for name, why in unfitted.items()}
        except InputError as error:
            refusal = error
    censuses = table.censuses.values()
    # Of several metrics, the one with the most levels is shown.
    levels = {
        name: max((len(census.levels[i].hashes) for census in censuses), default=0)
        for i, name in enumerate(roles.levels)
    }
    parts = {name for expansion in roles.expansions for name in expansion.names}
    given = (field for field in source.schema if field.name not in parts)
    columns = [(field.name, _role(field.name, roles, levels), str(field.type)) for field in given]
    counts = np.sum([[0] * 4, *([*own.by_status, own.controls] for own in censuses)], axis=0)
    statuses = dict(zip(STATUSES, counts[: 3 + roles.has_arms].tolist(), strict=False))
    every_note = [*source.notes, *notes_of_all(notes), *notes_on_the_names(notes)]
    return Check(columns, statuses, every_note, refusal)


def _notes(census: Census) -> list[str]:
    notes = [*map(str, census.problems), *notes_on(census.remarks, census.rows)]
    notes += (message for _, message in about_the_remarks(census.remarks, census.rows))
    if census.repeated_ids:
        notes.append(f"Rows with the id of an earlier row: {census.repeated_ids:,}.")
    return notes + [message for _, message in about_the_controls(census)]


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
