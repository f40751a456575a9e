"""`shrink` and `read`, and the `Result` that they return."""

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from ebdask.answers.backtest import backtest
from ebdask.answers.decisions import Decision, decide
from ebdask.answers.distribution import Distribution, distribution, with_pooled_effect
from ebdask.answers.explanation import coefficients, effects
from ebdask.answers.plan import plan
from ebdask.answers.scope import Scope
from ebdask.answers.selection import Selection, select
from ebdask.answers.totals import total
from ebdask.api.model import Model, carried_dtypes
from ebdask.base.arrow.frames import to_pandas, with_pandas_types
from ebdask.base.errors import InputError
from ebdask.base.summary import RunSummary
from ebdask.engine.collections import as_dask_frame
from ebdask.engine.executor import active_engine
from ebdask.io.export import target_at
from ebdask.io.locations import folder_of
from ebdask.io.store.publish import open_run, staged
from ebdask.io.store.run import Run, load_run, read_exhibits, write_run
from ebdask.io.store.run_folder import RunFolder
from ebdask.options.cluster import ClusterOptions
from ebdask.options.fitting import Options
from ebdask.options.lake import LakeOptions
from ebdask.options.reading import readings_after
from ebdask.options.results import (
    BacktestOptions,
    DecideOptions,
    PlanOptions,
    SelectOptions,
    TotalOptions,
    WriteOptions,
)
from ebdask.options.signature import Table, takes, takes_table_and
from ebdask.pipeline.jobs import fit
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
        table = pa.concat_tables(self._run.tables.collect())
        return to_pandas(table, self._dtypes, self._run.index)

    @takes(SelectOptions)
    def select(self, **options: Any) -> Selection:
        """The `top` rows by posterior mean, or the most rows beyond the threshold at that rate."""
        return select(self._run, SelectOptions.parse(options), self._dtypes)

    @takes(DecideOptions)
    def decide(self, **options: Any) -> Decision:
        """For each experiment: ship its leading arm, stop it, or continue."""
        return decide(self._run, DecideOptions.parse(options), self._dtypes)

    @takes(TotalOptions)
    def total(self, **options: Any) -> pd.DataFrame:
        """The total of the true effects, corrected for the winner's curse, with an interval.

        The frame has the `by` columns, `rows`, `claimed`, `total`, `lower` and `upper`. The options
        name columns of the output, so list those of the input in the fit's `keep`.
        """
        parsed = TotalOptions.parse(options)
        scope = self._scope(parsed.metric)
        return total(scope, scope.rows, parsed, self._dtypes)

    def distribution(self, metric: str | int | None = None) -> Distribution:
        """The true effects of this table: their pooled mean, their spread and their quantiles."""
        return distribution(self._scope(metric))

    def coefficients(self, metric: str | int | None = None) -> pd.DataFrame:
        """The fit's meta-regression on the covariates, in their own units, whatever the learner.

        The frame has `term`, `estimate`, `se`, `lower` and `upper`.
        """
        return coefficients(self._scope(metric))

    def effects(self, metric: str | int | None = None) -> pd.DataFrame:
        """How the learned prior mean differs from its average, at each value of each covariate.

        The frame has `covariate`, `value`, `effect`, `lower` and `upper`.
        """
        return effects(self._scope(metric))

    @takes(PlanOptions)
    def plan(self, **options: Any) -> pd.DataFrame:
        """How a new experiment from the fitted prior would fare, at each standard error or size.

        The frame has `se`, `size`, `prob_ship`, `expected_gain` and `false_sign_rate`.
        """
        parsed = PlanOptions.parse(options)
        return plan(self._scope(parsed.metric), parsed)

    def backtest(
        self,
        later: Table,
        cumulative: bool = False,
        *,
        metric: str | int | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Check the run's claims against later estimates of the same ids, in a row for each metric.

        `later` has the input's ids, estimates and noise, and is read as `score` reads a table.
        """
        asked = BacktestOptions.parse({"cumulative": cumulative, "metric": metric})
        model = self._run.load_model(with_learners=False)
        names = [name or None for name in model.metrics] if metric is None else [asked.metric]
        scopes = [Scope.of(self._run, name, model) for name in names]
        return backtest(
            scopes, later, readings_after(self.summary["options"], options), asked.cumulative
        )

    def _scope(self, metric: str | int | None) -> Scope:
        scope = Scope.of(self._run, metric)
        scope.warn_unless_trusted()
        return scope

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
            stored = write_run(with_pooled_effect(self._run), folder, render_page)
            exhibits = read_exhibits(stored)
        self._run = replace(self._run, summary=stored.summary, exhibits=exhibits)

    def export(
        self,
        file: str | os.PathLike[str],
        *,
        table: str | None = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the output table, in input order, to one .csv, .xlsx or .parquet file.

        With `table`, `file` is a database's URL.
        """
        schema = with_pandas_types(self._run.schema, self._run.exhibits["with_nulls"])
        target = target_at(file, table, overwrite, storage_options)
        target.write(self._run.tables.in_turn(), schema, self.summary["rows"])

    def plot(self, metric: str | int | None = None) -> "Figure":
        """The report's diagnostics, as one Matplotlib figure. Of several metrics: the first."""
        from ebdask.report.figures import overview

        return overview(self.summary, self._run.exhibits, None if metric is None else str(metric))

    def __repr__(self) -> str:
        return describe(self.summary, self._run.exhibits)

    def _repr_html_(self) -> str:
        from ebdask.report.page import render_card

        return render_card(self.summary)


@takes_table_and(Options)
def shrink(data: Table, **options: Any) -> Result:
    """Shrink each row's estimate toward what the other rows and its covariates predict.

    `data` is a file, folder, glob or URL, a Delta or Iceberg table, a database's URL, a pandas,
    Polars or Dask DataFrame, or an Arrow table:

        shrink(tests, id="experiment_id", estimate="lift", se="lift_se", covariates=["country"])

    The work runs on the active Dask client, or else on this process's threads.
    """
    for name in options:
        if any(name in group.declared() for group in (ClusterOptions, WriteOptions, LakeOptions)):
            raise InputError(
                f"Option {name!r} is a flag and a job-file key, but no keyword of `shrink`. In "
                "Python, start a Dask client for a cluster, give `overwrite` and `storage_options` "
                "to `write`, and keep a lake with `refresh`."
            )
    return Result.of(fit(data, Options.parse(options)), data)


def read(
    location: str | os.PathLike[str],
    *,
    allow_pickle: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Result:
    """Open a run folder, or a lake's published run.

    `allow_pickle` consents to loading a custom regressor, which can run any code.
    """
    stored = open_run(*folder_of(location, storage_options))
    return Result(load_run(stored, active_engine(), allow_pickle))
