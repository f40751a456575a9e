"""The end of a job with arms or metrics: assess each metric, and describe them all as one run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.base.summary import (
    FitSummary,
    FoldSummary,
    MetricSummary,
    PriorSummary,
    RiskEstimate,
    RunSummary,
)
from ebdask.checks.exhibits import EXTRACT_ROWS, PLOTTED_POINTS, Exhibits, Extract
from ebdask.checks.risk import METHODS
from ebdask.checks.tally import TallyPlan
from ebdask.checks.verdict import UNSHRUNK, verdict_on_metrics
from ebdask.checks.warnings import in_order
from ebdask.checks.warnings.arms_and_metrics import (
    about_the_controls,
    notes_of_all,
    notes_on_the_names,
    small_metric,
    warnings_of_all,
)
from ebdask.checks.warnings.rows import about_bad_rows
from ebdask.engine.partitions import Partitions
from ebdask.io.read.source import Source
from ebdask.io.store.run import Run
from ebdask.model.fitted import ExperimentsModel
from ebdask.model.noise.protocol import STATUSES
from ebdask.model.output import output_schema, renamed_columns
from ebdask.model.structure.gaussian.borrowing import arm_overlap
from ebdask.pipeline.experiments.intake import MetricCensus
from ebdask.pipeline.experiments.output import (
    Tallies,
    experiments_table,
    shared_errors,
    tally_metrics,
)
from ebdask.pipeline.experiments.predict import PredictedExperiments
from ebdask.pipeline.summarise import (
    Account,
    about_the_job,
    notes_on_the_output,
    summarise,
    with_nulls,
)

#: The metrics share one run's rows for figures, but each gets at least these.
LEAST_EXTRACT_ROWS, LEAST_PLOTTED_POINTS = 1_000, 150


def conclude_experiments(
    source: Source,
    metrics: Mapping[str, MetricCensus],
    predicted: Partitions[PredictedExperiments],
    model: ExperimentsModel,
    described: FitSummary,
    accounts: Mapping[str, Account],
    refused: Mapping[str, str],
    figures: Mapping[str, Mapping[str, Any]],
) -> Run:
    """Each of the table's metrics has an account, or else the reason why it has no fit."""
    roles, reporting, count = model.roles, model.reporting, max(len(metrics), 1)
    extracted = max(EXTRACT_ROWS // count, LEAST_EXTRACT_ROWS)
    usable = (metrics[n].census.usable if n in metrics else 0 for n in model.metrics)
    plans = [
        TallyPlan.of(fit, rows // extracted) for fit, rows in zip(model.fits, usable, strict=True)
    ]
    tallies = predicted.reduce(tally_metrics, Tallies.merge, model.priors, plans)

    summaries, exhibits = {}, dict[str, Exhibits]()
    for place, name in enumerate(model.metrics):
        account, found = accounts[name].with_the_choice_of_rows(source, roles), metrics.get(name)
        if found is None or place not in tallies.fitted:
            summaries[name] = _absent(account)
            continue
        summaries[name] = _assessed(found, tallies, model, place, account)
        points = max(PLOTTED_POINTS // count, LEAST_PLOTTED_POINTS)
        own = {**tallies.fitted[place].extract.exhibits([], points), **figures.get(name, {})}
        exhibits[name] = cast(Exhibits, own | {"design_effect": found.design_effect.of_means})
    for name, reason in refused.items():
        summaries[name] = _unfitted(metrics[name], reason, tallies.other_folds[name])
    for name, own_summary in summaries.items():
        if roles.has_arms:
            controls = metrics[name].controls if name in metrics else 0
            own_summary["rows_by_status"]["control"] = controls
            own_summary["rows"] += controls

    summary = _of_all(dict(sorted(summaries.items())), described, tallies.fold_rows)
    summary["notes"] = [*source.notes, *summary["notes"], *notes_on_the_output(roles, reporting)]
    summary["notes"] += notes_on_the_names(metrics)
    summary.update(_correlations(model))
    summary.update(source.described)
    schema = output_schema(roles, reporting, source.schema)
    whole = Extract(np.empty((4, 0)), []).exhibits([])
    if len(summaries) == 1:
        whole = next(iter(exhibits.values()), whole).copy()
    whole["with_nulls"] = with_nulls(schema, tallies.null_counts)
    whole["id_columns"] = schema.names[: len(roles.id)]
    if roles.metric is None:
        del summary["metrics"]
    else:
        whole["metric_column"] = renamed_columns(roles, reporting).get(roles.metric, roles.metric)
        whole["metrics"] = exhibits
    tables = predicted.map(experiments_table, model.priors, reporting, roles.scale, schema)
    shared = predicted.map(shared_errors) if roles.has_arms and roles.group else None
    return Run(tables, schema, summary, whole, lambda: model, source.index, shared)


def _assessed(
    found: MetricCensus, tallies: Tallies, model: ExperimentsModel, place: int, account: Account
) -> MetricSummary:
    dependence = model.dependence
    account = replace(
        account,
        warnings=[*account.warnings, *about_the_controls(found.flaws, found.census.rows)],
        without_control=found.without_control,
        risk_error=float(dependence.risk_errors[place]) if dependence else 0.0,
    )
    whole: Any = summarise(found.census, tallies.fitted[place], model.fits[place], account)
    has_arms = dependence is not None and dependence.correlations.arms[place] > 0
    whole["arm_correlation"] = (
        float(dependence.correlations.arms[place]) if dependence and has_arms else None
    )
    whole["joint"] = dependence is not None and bool(dependence.is_joint[place])
    return cast(MetricSummary, {key: whole[key] for key in MetricSummary.__annotations__})


def _unassessed(prior: PriorSummary, folds: list[FoldSummary], verdict: str) -> MetricSummary:
    return MetricSummary(
        rows=0,
        rows_by_status=dict.fromkeys(STATUSES[:-1], 0),
        verdict=verdict,
        risk={method: RiskEstimate(value=None, se=None) for method in METHODS},
        warnings=[],
        notes=[],
        prior=prior,
        folds=folds,
        leading_covariate=None,
        arm_correlation=None,
        joint=False,
    )


def _absent(account: Account) -> MetricSummary:
    """For a metric that a scored table lacks. A scoring with that run's model describes it."""
    described = account.described
    folds = [fold | {"rows": 0} for fold in described["folds"]]
    summary = _unassessed(described["prior"], folds, "The table has no rows to shrink.")
    summary["leading_covariate"] = described.get("leading_covariate")
    summary["warnings"] = in_order(account.warnings)
    return summary


def _unfitted(found: MetricCensus, reason: str, fold_rows: Integers) -> MetricSummary:
    prior = PriorSummary(name="none", reason=reason, applied_variances=None)
    summary, census = _unassessed(prior, _folds(fold_rows), UNSHRUNK), found.census
    summary["rows"] = census.rows
    summary["rows_by_status"] = dict(zip(STATUSES, census.by_status.tolist(), strict=False))
    bad_rows = about_bad_rows(census.problems)
    summary["warnings"] = in_order(
        [small_metric(reason), *about_the_controls(found.flaws, found.census.rows), *bad_rows]
    )
    return summary


def _folds(fold_rows: Integers) -> list[FoldSummary]:
    return [
        FoldSummary(fold=fold, prior_variance=None, sure_prior_variance=None, rows=rows)
        for fold, rows in enumerate(fold_rows.tolist())
    ]


def _of_all(
    metrics: dict[str, MetricSummary], described: FitSummary, fold_rows: Integers
) -> RunSummary:
    """Several metrics differ in their units, so the run as a whole states no risk and no A."""
    whole, *others = each = list(metrics.values())
    if others:
        names = {own["prior"]["name"] for own in each} - {"none"}
        prior = PriorSummary(
            name=names.pop() if len(names) == 1 else "by_metric",
            reason="Each metric has its own.",
            applied_variances=None,
        )
        whole = _unassessed(prior, _folds(fold_rows), verdict_on_metrics(metrics))
        whole["rows"] = sum(own["rows"] for own in each)
        whole["rows_by_status"] = {
            status: sum(own["rows_by_status"][status] for own in each)
            for status in each[0]["rows_by_status"]
        }
        whole["warnings"] = warnings_of_all({n: own["warnings"] for n, own in metrics.items()})
        whole["notes"] = notes_of_all({n: own["notes"] for n, own in metrics.items()})
    summary: Any = {**about_the_job(described), **whole, "metrics": metrics}
    del summary["joint"]
    return cast(RunSummary, summary)


def _correlations(model: ExperimentsModel) -> Any:
    """For `run.json`."""
    if model.dependence is None or not model.dependence.has_correlations:
        return {}

    def as_mapping(loadings: Floats, factor: Floats | float) -> dict[str, dict[str, float]]:
        matrix = factor * (loadings @ loadings.T)
        np.fill_diagonal(matrix, 1)
        rows = (
            dict(zip(model.metrics, row, strict=True)) for row in (matrix.round(6) + 0.0).tolist()
        )
        return dict(zip(model.metrics, rows, strict=True))

    known = model.dependence.correlations
    return {
        "effect_correlation": as_mapping(known.effect_loadings, arm_overlap(known.arms)),
        "noise_correlation": as_mapping(known.noise_loadings, 1.0),
    }
