"""For `ebdask check`: a table's first rows, and its validation as a run would do it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import WITHHELD_LETTERS
from ebdask.base.arrow.frames import UNNAMED_INDEX
from ebdask.base.errors import InputError
from ebdask.base.summary import WarningCode
from ebdask.checks.warnings import in_order
from ebdask.checks.warnings.arms_and_metrics import (
    about_the_controls,
    notes_of_all,
    notes_on_the_controls,
    notes_on_the_names,
    small_metric,
    warnings_of_all,
)
from ebdask.checks.warnings.rows import about_the_remarks, notes_on
from ebdask.engine.executor import job_engine
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import Wanted
from ebdask.io.read.values.decide import decide
from ebdask.io.read.values.survey import survey
from ebdask.model.means.choose import choose_learner
from ebdask.model.prepare.census import Census, rows_by_status
from ebdask.model.prepare.roles import Roles
from ebdask.model.structure.choose import choose_structure
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.open import open_to_fit
from ebdask.pipeline.sample import first_draw, sample_metrics
from ebdask.pipeline.scan import scan
from ebdask.pipeline.totals import with_note_on_totals

PREVIEW_ROWS, PREVIEW_COLUMNS = 100_000, 500


@dataclass(frozen=True)
class Check:
    #: (name, role, type) for each column that a run would read.
    columns: list[tuple[str, str, str]]
    rows_by_status: dict[str, int]
    metrics: int
    notes: list[str]
    #: Those that need no fit.
    warnings: list[tuple[WarningCode, str]]
    #: Why a run would refuse this table, if it would.
    refusal: InputError | None


def check_table(data: Input, options: Options) -> Check:
    choose_learner(options)
    with job_engine(options.timeout) as engine:
        source, roles = open_to_fit(data, options, engine)
        table, drawn = scan(source, roles, {}, first_draw(source, roles, options))
        notes, refusal = {name: _notes(own) for name, own in table.censuses.items()}, None
        raised = {name: in_order(_warnings(own)) for name, own in table.censuses.items()}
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
    counts = sum((own.by_status for own in censuses), np.zeros(3, np.int64))
    statuses = rows_by_status(counts.tolist(), sum(own.controls for own in censuses), roles)
    every_note = [
        *with_note_on_totals(table).source.notes,
        *notes_of_all(notes),
        *notes_on_the_names(notes),
    ]
    warnings = next(iter(raised.values())) if len(raised) == 1 else warnings_of_all(raised)
    found = [*source.warnings, *((warning["code"], warning["message"]) for warning in warnings)]
    return Check(columns, statuses, len(censuses), every_note, found, refusal)


def _notes(census: Census) -> list[str]:
    notes = [*map(str, census.problems), *notes_on(census.remarks, census.rows)]
    if census.repeated_ids:
        notes.append(f"Rows with the id of an earlier row: {census.repeated_ids:,}.")
    return [*notes, *notes_on_the_controls(census)]


def _warnings(census: Census) -> list[tuple[WarningCode, str]]:
    return [*about_the_remarks(census.remarks, census.rows), *about_the_controls(census)]


def _role(name: str, roles: Roles, levels: dict[str, int]) -> str:
    holders = {
        "id": roles.id,
        "group": roles.group,
        "unit": roles.unit,
        "time": roles.times,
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


def preview_table(data: Input, options: ReadOptions) -> tuple[pa.Table, int]:
    """The first rows, and the table's length. One doubtful column does not stop the others."""
    with job_engine() as engine:
        dataset = open_dataset(data, options, engine)
        plain = (
            n for n in dataset.columns if n not in dataset.structs and not UNNAMED_INDEX.match(n)
        )
        names = tuple(plain)[:PREVIEW_COLUMNS]
        # The columns that `where` names must keep their types, to be compared.
        condition = (options.where or "").casefold()
        labels = frozenset(name for name in names if name.casefold() not in condition)
        source = dataset.load(Wanted(names, labels=labels))
        [table] = source.chunks.at([0]).map(_head).collect()
    return pa.table({name: _typed(name, table[name], options) for name in names}), source.rows


def _head(chunk: Chunk) -> pa.Table:
    return chunk.table[:PREVIEW_ROWS]


def _typed(name: str, column: pa.ChunkedArray, options: ReadOptions) -> pa.ChunkedArray:
    if column.type != pa.string():
        return column
    texts = column.combine_chunks()
    found = survey(texts, is_label=False, is_numeric=False, date_order=options.date_order)
    # As an estimate, a column may also hold an agency's letters.
    has_letters = found.traits.get("text", "").lower() in WITHHELD_LETTERS
    is_numeric = has_letters and 2 * found.numbers > found.values
    if is_numeric:
        found = survey(texts, is_label=False, is_numeric=True, date_order=None)
    wanted = Wanted((name,), numeric=frozenset([name] * is_numeric))
    with suppress(InputError):
        rules, _ = decide({name: found}, wanted, options, {","})
        return pa.chunked_array([rules[name].apply(texts)])
    return column
