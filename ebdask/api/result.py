"""What a fit or a scoring returns."""

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ebdask.answers.selection import Selection, select
from ebdask.api.model import Model, carried_dtypes
from ebdask.base.arrow.frames import to_pandas, with_pandas_types
from ebdask.base.summary import RunSummary
from ebdask.engine.collections import as_dask_frame
from ebdask.io.export import Target
from ebdask.io.locations import folder_of
from ebdask.io.store.publish import staged
from ebdask.io.store.run import Run, write_run
from ebdask.io.store.run_folder import RunFolder
from ebdask.options.selecting import SelectOptions
from ebdask.options.signature import Table, takes
from ebdask.report.text import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """Shrunken estimates, one row for each input row, and how they came about."""

    def __init__(self, run: Run, dtypes: dict[str, Any] | None = None) -> None:
        self._run = run
        self._dtypes = dict.fromkeys(run.exhibits["with_nulls"]) | (dtypes or {})

    @staticmethod
    def of(run: Run, data: Table) -> "Result":
        """A new result, whose carried columns keep the dtypes that they had in a frame."""
        return Result(run, carried_dtypes(run.load_model(), data))

    @property
    def summary(self) -> RunSummary:
        """What `run.json` holds: the verdict, warnings, notes, risks and options."""
        return self._run.summary

    @property
    def estimates(self) -> Any:
        """The output table as a Dask DataFrame."""
        return as_dask_frame(self._run.tables, self._run.schema, self._dtypes)

    @cached_property
    def model(self) -> Model:
        """The fit, to apply to other rows."""
        return Model(self._run.load_model(), self.summary)

    def to_pandas(self) -> pd.DataFrame:
        """The output table in input order, with the input's index if that was a pandas frame."""
        frame = to_pandas(pa.concat_tables(self._run.tables.collect()), self._dtypes)
        return frame if self._run.index is None else frame.set_axis(self._run.index)

    @takes(SelectOptions)
    def select(self, **options: Any) -> Selection:
        """The `top` rows by posterior mean, or the most rows beyond the threshold at that rate."""
        return select(self._run, SelectOptions.parse(options), self._dtypes)

    def write(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a run folder. With `overwrite`, an old run stays whole until this one is."""
        from ebdask.report.page import render_page

        with staged(RunFolder(*folder_of(output, storage_options)), overwrite) as folder:
            stored = write_run(self._run, folder, render_page)
        self._run = replace(self._run, summary=stored.summary)

    def export(
        self,
        file: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the output table, in input order, to one .csv, .xlsx or .parquet file."""
        schema = with_pandas_types(self._run.schema, self._run.exhibits["with_nulls"])
        target = Target.at(file, overwrite, storage_options)
        target.write(self._run.tables.in_turn(), schema, self.summary["rows"])

    def plot(self, metric: str | int | None = None) -> "Figure":
        """The report's main figures, as one Matplotlib figure. Of several metrics: the first."""
        from ebdask.report.figures import overview

        return overview(self.summary, self._run.exhibits, None if metric is None else str(metric))

    def __repr__(self) -> str:
        return describe(self.summary)

    def _repr_html_(self) -> str:
        from ebdask.report.page import render_card

        return render_card(self.summary)
