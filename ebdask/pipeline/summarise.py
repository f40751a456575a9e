"""Each metric's summary, flattened into the top level of `run.json`, and the figures' data."""

import platform
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any, cast

import numpy as np
import pyarrow as pa

from ebdask.base.summary import FORMAT_VERSION, MetricSummary, RunSummary
from ebdask.base.version import __version__
from ebdask.checks.exhibits import (
    LEAST_PLOTTED_POINTS,
    PLOTTED_POINTS,
    Exhibits,
    Extract,
    shown_curves,
)
from ebdask.checks.metric_summary import (
    FitFindings,
    of_all_metrics,
    of_fitted_metric,
    of_unfitted_metric,
)
from ebdask.checks.model_check import CheckFindings
from ebdask.checks.tally import TableTally
from ebdask.checks.warnings.arms_and_metrics import notes_on_the_names
from ebdask.checks.warnings.rows import about_the_choice
from ebdask.io.read.source import Source
from ebdask.model.fitted import FittedModel
from ebdask.model.output import output_schema, renamed_columns
from ebdask.model.prepare.census import Census


def summarise(
    model: FittedModel,
    source: Source,
    censuses: Mapping[str, Census],
    tally: TableTally,
    checks: Mapping[str, CheckFindings],
    findings: Mapping[str, FitFindings],
    unfitted: Mapping[str, str],
    of_job: Mapping[str, Any],
) -> tuple[RunSummary, Exhibits]:
    roles, metrics = model.roles, dict[str, MetricSummary]()
    chosen_by = [name for name in roles.outcomes if name in source.chosen_by]
    choice = [] if model.priors[0].noise.is_selected else list(about_the_choice(chosen_by))
    for place, name in enumerate(model.metrics):
        found = censuses.get(name), tally.by_metric.get(name), checks.get(name, CheckFindings())
        of_table = [*source.warnings, *choice], source.coded
        metrics[name] = of_fitted_metric(model, name, place, *found, findings[name], *of_table)
    for name, reason in unfitted.items():
        metrics[name] = of_unfitted_metric(
            censuses[name], reason, tally.unfitted_folds[name], roles
        )
    metrics = dict(sorted(metrics.items()))

    # The top level is that of the only metric, or else speaks of them all.
    top = next(iter(metrics.values())) if len(metrics) == 1 else of_all_metrics(metrics, tally)
    left_out = ["joint"] if roles.experiments else ["joint", "arm_correlation"]
    notes = [
        *source.notes,
        *top["notes"],
        *_notes_on_the_output(model),
        *notes_on_the_names(censuses),
    ]
    summary = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        **of_job,
        "versions": dict(_versions()),
        **{key: value for key, value in top.items() if key not in left_out},
        "notes": notes,
        **({} if roles.metric is None else {"metrics": metrics}),
        **({} if model.structure is None else model.structure.summary(list(model.metrics))),
        **source.described,
    }
    schema = output_schema(model, source.schema)
    exhibits = _exhibits(model, schema, censuses, tally, findings, len(metrics) == 1)
    return cast(RunSummary, summary), exhibits


def _exhibits(
    model: FittedModel,
    schema: pa.Schema,
    censuses: Mapping[str, Census],
    tally: TableTally,
    findings: Mapping[str, FitFindings],
    has_one_metric: bool,
) -> Exhibits:
    points = max(PLOTTED_POINTS // max(len(censuses), 1), LEAST_PLOTTED_POINTS)
    scale = model.roles.working_scale
    by_metric = {
        name: {
            **tally.by_metric[name].extract.exhibits(points, scale, own.prior.null_variance > 0),
            "curves": shown_curves(own.explanation),
            **findings[name].figures,
            "design_effect": censuses[name].design_effect.of_means,
        }
        for name, own in model.metrics.items()
        if name in tally.by_metric
    }
    top: Mapping[str, Any] = Extract(np.empty((4, 0))).exhibits(points, scale)
    if has_one_metric:
        top = next(iter(by_metric.values()), top)
    of_columns: dict[str, Any] = {
        "with_nulls": [
            n for n, count in zip(schema.names, tally.null_counts, strict=False) if count
        ],
        "id_columns": schema.names[: len(model.roles.id)],
    }
    if (column := model.roles.metric) is not None:
        of_columns["metric_column"] = renamed_columns(model).get(column, column)
        of_columns["metrics"] = by_metric
    if model.structure and (patterns := model.structure.leading_patterns()):
        of_columns["patterns"] = patterns
    return cast(Exhibits, {**top, **of_columns})


def _notes_on_the_output(model: FittedModel) -> Iterator[str]:
    if (scale := model.roles.scale) != "identity":
        yield (
            f"Standard errors, variances, risks and diagnostics are on the {scale} scale. "
            "Estimates, means and limits are transformed back."
        )
    for old, new in renamed_columns(model).items():
        yield f"Column {old!r} is written as {new!r}."


@cache
def _versions() -> dict[str, str]:
    versions = {"ebdask": __version__, "python": platform.python_version()}
    for name in ("dask", "numpy", "pandas", "pyarrow", "scipy", "xgboost", "xgboost-cpu"):
        for found in metadata.distributions(name=name):
            versions[name] = found.version
    return versions
