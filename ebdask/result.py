"""What a fit or a scoring returns."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ebdask.engine.collections import as_dask_frame, to_pandas
from ebdask.engine.executor import job_engine
from ebdask.job.fitted import Fitted
from ebdask.job.outcome import Outcome
from ebdask.job.score import score
from ebdask.locations import folder_of
from ebdask.options.reading import ReadOptions
from ebdask.options.selecting import SelectOptions
from ebdask.report.text import describe
from ebdask.selection import Selection, select
from ebdask.store.publish import staged
from ebdask.store.run_folder import FORMAT_VERSION, RunFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """The prior means and the prior of a fit: the paper's denoiser for future experiments."""

    def __init__(self, fitted: Fitted, summary: dict[str, Any]) -> None:
        self._fitted, self._summary = fitted, summary

    def score(self, data: Any, **options: Any) -> "Result":
        """Shrink the rows of another table that has the fit's columns.

        Rows get their folds by the fit's rule, so a row or group that took part in the fit is
        scored by a model that never saw it. `options` are those for reading a table.
        """
        with job_engine() as engine:
            outcome = score(data, self._fitted, self._summary, ReadOptions.parse(options), engine)
        return Result.of(self._fitted, outcome, data)


class Result:
    """Shrunken estimates, one row for each input row, and how they came about."""

    def __init__(
        self,
        outcome: Outcome,
        load_model: Callable[[], Fitted],
        dtypes: dict[str, Any] | None = None,
    ) -> None:
        self._outcome = replace(
            outcome, summary={"format_version": FORMAT_VERSION} | outcome.summary
        )
        self._load_model = load_model
        self._dtypes = dict.fromkeys(outcome.exhibits["with_nulls"]) | (dtypes or {})

    @staticmethod
    def of(fitted: Fitted, outcome: Outcome, data: Any) -> "Result":
        """A new result, whose carried columns keep the dtypes that they had in a frame."""
        renamed, given = fitted.renamed(), getattr(data, "dtypes", None)
        given = (
            {str(name): kind for name, kind in given.items()}
            if isinstance(given, pd.Series)
            else {}
        )
        carried = (name for name in fitted.roles.carried if name in given)
        dtypes = {renamed.get(n, n): given[n] for n in carried if given[n] != "category"}
        return Result(outcome, lambda: fitted, dtypes)

    @property
    def summary(self) -> dict[str, Any]:
        """What `run.json` holds."""
        return self._outcome.summary

    @property
    def estimates(self) -> Any:
        """The output table as a Dask DataFrame."""
        return as_dask_frame(self._outcome.tables, self._outcome.schema, self._dtypes)

    @cached_property
    def model(self) -> Model:
        return Model(self._load_model(), self.summary)

    def to_pandas(self) -> pd.DataFrame:
        """The output table in input order, with the input's index if that was a pandas frame."""
        frame = to_pandas(pa.concat_tables(self._outcome.tables.collect()), self._dtypes)
        return frame if self._outcome.index is None else frame.set_axis(self._outcome.index)

    def select(self, *, top: int | None = None, false_sign_rate: float | None = None) -> Selection:
        """The `top` rows by posterior mean, or the most rows above the threshold at that rate."""
        options = SelectOptions.parse({"top": top, "false_sign_rate": false_sign_rate})
        return select(self._outcome, options, self._dtypes)

    def write(
        self,
        output: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write a run folder. With `overwrite`, an old run stays whole until this one is."""
        from ebdask.report.page import render_page

        target = RunFolder(*folder_of(output, storage_options))
        with staged(target, overwrite) as folder:
            summary = folder.write(self._load_model(), self._outcome, render_page)
        self._outcome = replace(self._outcome, summary=summary)

    def plot(self) -> "Figure":
        """The report's main figures, as one Matplotlib figure."""
        from ebdask.report.figures import overview

        return overview(self.summary, self._outcome.exhibits)

    def __repr__(self) -> str:
        return describe(self.summary)

    def _repr_html_(self) -> str:
        from ebdask.report.page import render_card

        return render_card(self.summary)
