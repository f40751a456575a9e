"""The job for arms and metrics: a fit for each metric, and then how an experiment's rows depend."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ebdask.base.arrays import Integers, positions_by_code
from ebdask.base.errors import InputError
from ebdask.base.progress import Stages
from ebdask.checks.warnings.arms_and_metrics import REASONS
from ebdask.engine.executor import InlineEngine
from ebdask.engine.partitions import Partitions, merge_by_key, unzip
from ebdask.engine.shuffle import Gathered
from ebdask.io.read.source import Source
from ebdask.io.store.run import Run
from ebdask.model.fitted import ExperimentsModel
from ebdask.model.means.choose import needs_only_the_sample
from ebdask.model.noise.protocol import Noise
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.residual_summary import ResidualSummary
from ebdask.model.structure.gaussian.borrowing import FittedDependence
from ebdask.model.structure.gaussian.fit import fit_dependence
from ebdask.model.structure.protocol import Members
from ebdask.model.structure.sample import ExperimentSample, draw_experiments
from ebdask.options.arms_and_metrics import ESTIMATED
from ebdask.options.fitting import Options
from ebdask.pipeline.experiments.conclude import conclude_experiments
from ebdask.pipeline.experiments.intake import read_experiments
from ebdask.pipeline.experiments.plan import MetricPlan, Plans, plan_metrics
from ebdask.pipeline.experiments.predict import (
    PredictedExperiments,
    members_of,
    predict_experiments,
    with_pooling,
)
from ebdask.pipeline.learn import Draft, draft_model, reporting_of, solve, summarise_residuals
from ebdask.pipeline.sample import trains_across_workers
from ebdask.pipeline.summarise import Account


def fit_experiments(source: Source, roles: Roles, options: Options, stages: Stages) -> Run:
    is_joint = options.noise_correlation is not None
    with stages("prepare"):
        table = read_experiments(source, roles, is_joint)
        plans = plan_metrics(table, options)
    with stages("learn"):
        drafts = _draft_each(plans.planned, options)
    notes = {name: plan.notes for name, plan in plans.planned.items()}
    plans = replace(plans, planned={})  # The samples are not needed again.
    with stages("summarise"):
        row_models = {name: draft.row_model for name, draft in drafts.items()}
        predictions = table.parts.map(predict_experiments, plans.rule, row_models)
        bulks = [(d.row_model.encoder.noise, d.diagnosis.bulk_radius) for d in drafts.values()]
        predicted, summaries = unzip(predictions.map(_with_summaries, bulks).keep())
        [residuals] = summaries.merged(partial(merge_by_key, merge=ResidualSummary.merge)).collect()
        gathering, metrics = table.gathering, table.metrics
        del table, predictions  # Nor are the covariates.
        solved = [solve(d, residuals[i], options) for i, d in enumerate(drafts.values())]
    fits = tuple(solution.model for solution in solved)
    model = ExperimentsModel(roles, reporting_of(options), plans.rule, tuple(drafts), fits, None)
    accounts = {
        name: Account(s.described, notes[name], s.warnings, s.degrees_of_freedom)
        for name, s in zip(drafts, solved, strict=True)
    }
    if is_joint or (roles.has_arms and roles.group):
        with stages("pool"):
            gathered = gathering.gather(predicted.map(members_of))
            usable = np.array([metrics[name].census.usable for name in drafts])
            found = _fit_dependence(gathered, model, usable, plans, options)
            model = replace(model, dependence=found.dependence)
            accounts = _with_pooling_noted(accounts, found)
            predicted = with_pooling(predicted, gathered, model)
            del gathered
    with stages("assess"):
        figures = {
            name: {"sure_curves": s.sure_curves, "importances": draft.diagnosis.importances}
            for (name, draft), s in zip(drafts.items(), solved, strict=True)
        }
        described = solved[0].described
        run = conclude_experiments(
            source, metrics, predicted, model, described, accounts, plans.refused, figures
        )
    workers = max(draft.workers_used for draft in drafts.values())
    samples = [draft.training_sample for draft in drafts.values()]
    run.summary["training"] = "distributed" if workers else "local"
    run.summary["training_workers"] = workers or 1
    run.summary["training_sample"] = {
        "cap": samples[0]["cap"],
        "rows": sum(s["rows"] for s in samples),
    }
    run.summary["seconds"] = stages.seconds
    return run


def _draft_each(plans: dict[str, MetricPlan], options: Options) -> dict[str, Draft]:
    """Metrics that one task can fit run side by side. The others take the whole engine in turn."""
    engine = next(iter(plans.values())).intake.sample.engine
    small = {
        name: plan
        for name, plan in plans.items()
        if (plan.intake.share == 1 or needs_only_the_sample(options, plan.encoder.level_counts))
        and not trains_across_workers(plan.intake, options, engine)
    }
    # A user's regressor may itself use the cluster.
    if len(small) < min(engine.threads, options.folds) or options.has_own_regressor:
        small = {}
    tasks = [
        plan.intake.sample.map(_draft_inline, name, _without_rows(plan), options).tasks[0]
        for name, plan in small.items()
    ]
    drafts = dict(zip(small, engine.compute(tasks), strict=True))
    return {name: drafts.get(name) or _draft(name, plan, options) for name, plan in plans.items()}


def _draft(name: str, plan: MetricPlan, options: Options) -> Draft:
    try:
        pilot = plan.intake.pilot().keep()
        return draft_model(plan.intake, pilot, plan.encoder, options, Stages(is_silent=True))
    except InputError as error:
        raise InputError(f"For metric {name!r:.80}: {error}") if name else error from None


def _with_rows(plan: MetricPlan, rows: Partitions[ParsedRows]) -> MetricPlan:
    return replace(plan, intake=replace(plan.intake, sample=rows, everything=rows))


def _without_rows(plan: MetricPlan) -> MetricPlan:
    return _with_rows(plan, Partitions(InlineEngine(), []))


def _draft_inline(sample: ParsedRows, name: str, plan: MetricPlan, options: Options) -> Draft:
    rows = Partitions.of(InlineEngine(), ParsedRows.concat, [[sample]])
    return _draft(name, _with_rows(plan, rows), options)


def _with_summaries(
    part: PredictedExperiments, bulks: Sequence[tuple[Noise, float]]
) -> tuple[PredictedExperiments, dict[int, ResidualSummary]]:
    """`bulks` has each metric's noise and bulk radius."""
    summaries = {}
    for metric, positions in positions_by_code(part.members.metric):
        noise, radius = bulks[metric]
        rows = replace(part.members.rows.take(positions), noise=noise)
        summaries[metric] = summarise_residuals(rows, radius)
    return part, summaries


def _fit_dependence(
    gathered: Gathered, model: ExperimentsModel, usable: Integers, plans: Plans, options: Options
) -> FittedDependence:
    noise = ESTIMATED if options.noise_correlation == ESTIMATED else plans.noise_loadings
    samples = gathered.parts.map(draw_experiments, model.rule, usable)
    members = samples.merged(ExperimentSample.merge).map(_members)
    return members.map(fit_dependence, model.priors, noise).collect()[0]


def _members(sample: ExperimentSample) -> Members:
    return sample.members


def _with_pooling_noted(
    accounts: dict[str, Account], found: FittedDependence
) -> dict[str, Account]:
    """The accounts, with what pooling took from the rows, and why a metric does not borrow."""
    updated = {}
    for (name, account), reason in zip(accounts.items(), found.reasons, strict=True):
        degrees = account.degrees_of_freedom + found.degrees_of_freedom
        account = replace(account, degrees_of_freedom=degrees)
        if reason == "no_gain":
            account = replace(account, notes=[*account.notes, REASONS[reason]])
        elif reason:
            account = replace(
                account, warnings=[*account.warnings, ("metrics_alone", REASONS[reason])]
            )
        updated[name] = account
    return updated
