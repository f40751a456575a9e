"""The main job: read → prepare → learn → choose a prior → summarise → solve → shrink."""

from dataclasses import replace

import numpy as np

from ebdask.assess.exhibits import sure_curves
from ebdask.assess.warnings.model import about_the_model
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import unzip
from ebdask.errors import InputError
from ebdask.ingest import Input
from ebdask.job.conclude import conclude
from ebdask.job.diagnose import diagnose_sample, in_sample_fit, with_table_findings
from ebdask.job.intake import build_encoder, open_table, take_in
from ebdask.job.model import FittedModel, Predicted, predict_chunk
from ebdask.job.run import Run
from ebdask.job.training_set import training_set, trains_across_workers
from ebdask.learn.choose import PriorMeans, choose_learner, learn
from ebdask.learn.trainer import Trainer
from ebdask.noise.protocol import OK
from ebdask.noise.scales import SCALES
from ebdask.numerics.outliers import is_gross
from ebdask.options.fitting import Options
from ebdask.posterior.columns import Reporting
from ebdask.priors.choose import choose_rule
from ebdask.priors.prior import Prior
from ebdask.priors.residual_summary import ResidualSummary
from ebdask.priors.sample import PriorSetting, ResidualSample
from ebdask.priors.variance import VarianceEstimator
from ebdask.progress import Stages
from ebdask.rows import Rows
from ebdask.summary import FitSummary, FoldSummary


def fit(data: Input, options: Options, engine: Engine) -> Run:
    stages, learner = Stages(), choose_learner(options)
    if options.training == "distributed" and engine.client is None:
        raise InputError(
            "Distributed training needs a cluster: give --workers or --scheduler, "
            "or in Python start a Dask client."
        )
    with stages("read"):
        source, roles = open_table(data, options, engine)
    with stages("prepare"):
        intake = take_in(source, roles, options)
        pilot = intake.pilot().keep()
        encoder, notes = build_encoder(intake, pilot, options)
        trainer = Trainer(engine, options, trains_across_workers(intake, options, engine))
        training = training_set(intake, pilot, encoder, trainer)
        census, sample_size = intake.census, {"cap": intake.sample_cap, "rows": intake.sample_rows}
        del intake, pilot
    with stages("learn"):
        means = learn(learner, training)
    with stages("prior"):
        threshold = float(SCALES[options.scale].working(options.threshold))
        in_sample, rate_variance = in_sample_fit(means), means.overall_rate_variance(encoder.noise)
        shape = encoder.level_counts, options.folds, options.criterion
        setting = PriorSetting(*shape, threshold, in_sample.rank, rate_variance)
        sample = training.pilot.map(_residual_sample, means, setting).keep()
        steps = (
            sample.map(choose_rule(options)),
            sample.map(diagnose_sample, means, encoder, roles, options),
        )
        rule, diagnosis = engine.compute([step.tasks[0] for step in steps])
        encoder, fillers = replace(encoder, noise=diagnosis.noise), diagnosis.fillers
        del training, sample, steps
    with stages("summarise"):
        predictions = source.chunks.map(
            predict_chunk, roles, encoder, means, rule.surfaces, fillers
        )
        predicted, summaries = unzip(predictions.map(_with_summary, diagnosis.bulk_radius).keep())
        [residuals] = summaries.merged(ResidualSummary.merge).collect()
    with stages("assess"):
        estimator = VarianceEstimator(residuals, options.folds, in_sample)
        prior = rule.solve(estimator)
        reporting = Reporting(options.level, options.interval, threshold, options.prior == "sparse")
        model = FittedModel(roles, encoder, means, prior, reporting, diagnosis.grand_mean, fillers)
        described = FitSummary(
            training="distributed" if trainer.workers_used else "local",
            prior=prior.summary(),
            folds=[
                _fold_summary(estimator, fold, options.criterion) for fold in range(options.folds)
            ],
            covariates=list(roles.covariates),
            options=replace(options, max_train_rows=sample_size["cap"]).recorded(),
            leading_covariate=diagnosis.leading_covariate,
        )
        findings = with_table_findings(
            diagnosis.findings, estimator, prior, encoder.noise, options.criterion
        )
        degrees = estimator.in_sample.rank + _degrees_of_freedom(prior)
        warnings = list(about_the_model(findings))
        run = conclude(source, census, predicted, model, described, notes, warnings, degrees)
        run.exhibits["sure_curves"] = sure_curves(estimator)
    run.exhibits["importances"] = diagnosis.importances
    run.summary["training_workers"] = trainer.workers_used or 1
    run.summary.update({"training_sample": sample_size, "seconds": stages.seconds})
    return run


def _residual_sample(rows: Rows, means: PriorMeans, setting: PriorSetting) -> ResidualSample:
    rows = rows.head(rows.noise.prior_sample_rows)
    return ResidualSample(rows, means.predict(rows), setting)


def _with_summary(part: Predicted, bulk_radius: float) -> tuple[Predicted, ResidualSummary]:
    rows = part.rows.where((part.rows.status == OK) & ~is_gross(part.rows, bulk_radius))
    return part, ResidualSummary.of(rows.residual, rows.noise_variance, rows.fold)


def _fold_summary(estimator: VarianceEstimator, fold: int, criterion: str) -> FoldSummary:
    """Its rows are counted in the last pass."""
    chosen, sure = estimator.estimate(criterion, fold), estimator.estimate("sure", fold)
    return FoldSummary(fold=fold, prior_variance=chosen, sure_prior_variance=sure, rows=0)


def _degrees_of_freedom(prior: Prior) -> float:
    """Two for each distinct variance: in James and Stein's rule, fitting one costs at most that."""
    variances = prior.mixture.variances if prior.fold_variances is None else prior.fold_variances
    return 2.0 * len(np.unique(variances))
