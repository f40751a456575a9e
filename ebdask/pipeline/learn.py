"""The steps of one fit, of a table or of a metric: from its sample to its finished model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebdask.base.progress import Stages
from ebdask.base.summary import FitSummary, FoldSummary, WarningCode
from ebdask.checks.diagnose import Diagnosis, diagnose_sample, in_sample_fit, with_table_findings
from ebdask.checks.exhibits import SureCurves, sure_curves
from ebdask.checks.warnings.model import about_the_model
from ebdask.engine.partitions import LAST_WORKER, Partitions
from ebdask.model.fitted import FittedModel, RowModel
from ebdask.model.means.choose import PriorMeans, choose_learner, learn
from ebdask.model.noise.protocol import OK
from ebdask.model.noise.scales import RELATIVE, SCALES
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.columns import Reporting
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.priors.choose import choose_rule
from ebdask.model.priors.prior import Prior, PriorRule
from ebdask.model.priors.residual_summary import ResidualSummary
from ebdask.model.priors.sample import PriorSetting, ResidualSample
from ebdask.model.priors.variance import VarianceEstimator
from ebdask.model.rows import Observed, Rows
from ebdask.options.fitting import Options
from ebdask.pipeline.sample import training_set, trains_across_workers
from ebdask.pipeline.scan import Intake
from ebdask.pipeline.trainer import Trainer


@dataclass(frozen=True)
class Draft:
    """All that the sample decides. The prior still needs a summary of every row."""

    row_model: RowModel
    rule: PriorRule
    diagnosis: Diagnosis
    #: As in `run.json`.
    training_sample: dict[str, int]
    #: 0 if no booster was distributed.
    workers_used: int


@dataclass(frozen=True)
class Solution:
    model: FittedModel
    described: FitSummary
    warnings: list[tuple[WarningCode, str]]
    #: Those that the model took from its own rows.
    degrees_of_freedom: float
    sure_curves: SureCurves


def reporting_of(options: Options) -> Reporting:
    scale = RELATIVE if options.lift == "relative" else SCALES[options.scale]
    threshold = float(scale.working(options.threshold))
    return Reporting(options.level, options.interval, threshold, options.prior == "sparse")


def draft_model(
    intake: Intake,
    pilot: Partitions[ParsedRows],
    encoder: Encoder,
    options: Options,
    stages: Stages,
) -> Draft:
    engine, roles = pilot.engine, intake.roles
    with stages("learn"):
        trainer = Trainer(engine, options, trains_across_workers(intake, options, engine))
        training = training_set(intake, pilot, encoder, trainer)
        means = learn(choose_learner(options), training)
    with stages("prior"):
        setting = PriorSetting(
            encoder.level_counts,
            options.folds,
            options.criterion,
            reporting_of(options).threshold,
            in_sample_fit(means).rank,
            means.overall_rate_variance(encoder.noise),
            intake.design_effect,
        )
        sample = training.pilot.map(_residual_sample, means, setting)
        sample = independent = sample.side_by_side(LAST_WORKER).keep()
        if roles.has_arms:
            one_arm = pilot.map(_first_of_each_experiment).map(encoder.encode)
            independent = one_arm.map(_residual_sample, means, setting)
        steps: tuple[Partitions[Any], ...] = (
            sample.map(choose_rule(options)),
            sample.map_with(diagnose_sample, independent.tasks, means, encoder, roles, options),
        )
        placed = (step.side_by_side(LAST_WORKER - i) for i, step in enumerate(steps))
        rule, diagnosis = engine.compute([step.tasks[0] for step in placed])
    encoder = replace(encoder, noise=diagnosis.noise)
    row_model = RowModel(roles, encoder, means, rule.surfaces, diagnosis.fillers)
    sample_size = {"cap": intake.sample_cap, "rows": intake.sample_rows}
    return Draft(row_model, rule, diagnosis, sample_size, trainer.workers_used)


def summarise_residuals(rows: Observed, bulk_radius: float) -> ResidualSummary:
    rows = rows.where((rows.status == OK) & ~is_gross(rows, bulk_radius))
    if not rows.noise.squares_are_sufficient:
        return ResidualSummary.of(rows.residual, rows.noise_variance, rows.fold)
    unit = rows.noise.prior_unit(rows, rows.prior_mean)
    return ResidualSummary.of(rows.residual / np.sqrt(unit), rows.noise_variance / unit, rows.fold)


def solve(draft: Draft, residuals: ResidualSummary, options: Options) -> Solution:
    fit, diagnosis, criterion = draft.row_model, draft.diagnosis, options.criterion
    estimator = VarianceEstimator(residuals, options.folds, in_sample_fit(fit.means))
    prior, reporting = draft.rule.solve(estimator), reporting_of(options)
    model = FittedModel(
        fit.roles, fit.encoder, fit.means, prior, reporting, diagnosis.grand_mean, fit.fillers
    )
    described = FitSummary(
        training="distributed" if draft.workers_used else "local",
        prior=prior.summary(),
        folds=[_fold_summary(estimator, fold, criterion) for fold in range(options.folds)],
        covariates=list(dict.fromkeys(fit.roles.owners.values())),
        options=replace(options, max_train_rows=draft.training_sample["cap"]).recorded(),
        leading_covariate=diagnosis.leading_covariate,
    )
    findings = with_table_findings(
        diagnosis.findings, estimator, prior, fit.encoder.noise, criterion
    )
    degrees = estimator.in_sample.rank + _degrees_of_freedom(prior)
    return Solution(
        model, described, list(about_the_model(findings)), degrees, sure_curves(estimator)
    )


def _first_of_each_experiment(parsed: ParsedRows) -> ParsedRows:
    return parsed.take(np.sort(np.unique(parsed.fold_key, return_index=True)[1]))


def _residual_sample(rows: Rows, means: PriorMeans, setting: PriorSetting) -> ResidualSample:
    rows = rows.head(rows.noise.prior_sample_rows)
    return ResidualSample(rows, means.predict(rows), setting)


def _fold_summary(estimator: VarianceEstimator, fold: int, criterion: str) -> FoldSummary:
    """Its rows are counted in the last pass."""
    chosen, sure = estimator.estimate(criterion, fold), estimator.estimate("sure", fold)
    return FoldSummary(fold=fold, prior_variance=chosen, sure_prior_variance=sure, rows=0)


def _degrees_of_freedom(prior: Prior) -> float:
    """Two for each distinct variance: in James and Stein's rule, fitting one costs at most that.

    A grid's components share a variance, and cost one for each weight.
    """
    variances = prior.mixture.variances if prior.fold_variances is None else prior.fold_variances
    return float(max(2 * len(np.unique(variances)), len(prior.mixture.weights)))
