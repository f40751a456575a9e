"""A fitted model as users hold it. Loading one and predicting with it never import Dask."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.frames import MemoryTable, to_pandas
from ebdask.base.arrow.missing import without_missing_values
from ebdask.base.arrow.structs import holders_of, paths_to, picked
from ebdask.base.errors import InputError
from ebdask.base.summary import RunSummary
from ebdask.base.times.numbers import order_of_dates, survey_times, with_times
from ebdask.io.locations import folder_of
from ebdask.io.store.publish import open_run
from ebdask.model.fitted import FittedModel
from ebdask.model.output import output_in_memory, renamed_columns
from ebdask.model.prepare.assign_roles import roles_in_new_table
from ebdask.model.prepare.expansions import expanded_schema
from ebdask.options.reading import ReadOptions, readings_after
from ebdask.options.signature import ArrowStream, Frame, Table, takes_table_and

if TYPE_CHECKING:
    from ebdask.api.result import Result


class Model:
    """The prior means and the prior of a fit: the paper's denoiser for future experiments."""

    def __init__(self, model: FittedModel, summary: RunSummary) -> None:
        self._model, self._summary = model, summary
        self._reading = readings_after(summary["options"], {})[0]

    def predict(self, frame: Frame | ArrowStream) -> pd.DataFrame:
        """The output columns that `score` would give, for a pandas frame or an Arrow table.

        It works in this thread, without Dask, and assesses nothing: there are no warnings and no
        stated risk. Every row is kept, whatever the fit's `latest`. Arms, metrics and the rows of a
        unit inform each other only within one call.
        """
        if not MemoryTable.takes(frame):
            raise InputError(
                f"Cannot predict from a {type(frame).__name__}. Give a pandas DataFrame or an "
                "Arrow table, or use `score`, which also takes files and Dask frames."
            )
        given, reading = MemoryTable(frame), self._reading
        may_use_fields = any("." in name for name in self._model.roles.columns)
        paths = paths_to(given.columns, given.structs if may_use_fields else {})
        roles = roles_in_new_table(self._model.roles, list(paths))
        paths = {name: paths[name] for name in roles.columns if name in paths}
        chunk = picked(Chunk(given.select(holders_of(paths)), 0), paths)
        if missing := tuple(map(str, reading.missing)):
            chunk = without_missing_values(chunk, missing, {*roles.id, *roles.group, *roles.unit})
        roles.refuse_nested(expanded_schema(chunk.table.schema, roles.expansions))
        for column in roles.times:
            dates = survey_times(chunk, column, reading.date_order)
            chunk = with_times(chunk, column, order_of_dates([dates], column, reading.date_order))
        model = replace(self._model, roles=roles)
        output = output_in_memory(chunk, model, reading.bad_rows)
        carried = output.column_names[: len(roles.carried) + (not roles.id)]
        with_nulls = dict.fromkeys(name for name in carried if output[name].null_count)
        return to_pandas(output, with_nulls | carried_dtypes(model, frame), given.index)

    @takes_table_and(ReadOptions)
    def score(self, data: Table, **options: Any) -> "Result":
        """Shrink the rows of another table that has the fit's columns.

        Rows get their folds by the fit's rule, so a row or group that took part in the fit is
        scored by a model that never saw it. The table is read as the fit's was, unless options
        are given here. The fit's `latest` applies if the table has that column; its `where`,
        `last_row` and `table_version` do not.
        """
        from ebdask.api.result import Result
        from ebdask.pipeline.jobs import score

        readings = readings_after(self._summary["options"], options)
        return Result.of(score(data, self._model, self._summary, readings), data)


def load_model(
    location: str | os.PathLike[str],
    *,
    allow_pickle: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Model:
    """The model of a run folder, or of a lake's published run, without its estimates.

    `allow_pickle` consents to loading a custom regressor, which can run any code.
    """
    stored = open_run(*folder_of(location, storage_options))
    return Model(stored.model(allow_pickle), stored.summary)


def carried_dtypes(model: FittedModel, data: Any) -> dict[str, Any]:
    """By output column: the dtype that each id and kept column had in a frame."""
    dtypes, renamed = getattr(data, "dtypes", None), renamed_columns(model)
    pairs = zip(dtypes.index.tolist(), dtypes, strict=True) if isinstance(dtypes, pd.Series) else ()
    given = {str(name): kind for name, kind in pairs}
    carried = (name for name in model.roles.carried if name in given)
    return {renamed.get(n, n): given[n] for n in carried if given[n].name != "category"}
