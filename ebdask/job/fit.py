"""The main job: read → prepare → learn → summarise → solve → shrink."""

from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np

from ebdask.arrays import Floats
from ebdask.assess.covariates import explained_share, find_leaks, importances
from ebdask.assess.exhibits import sure_curves
from ebdask.assess.risk import GrandMean
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.errors import InputError
from ebdask.ingest.source import Chunk
from ebdask.job.fitted import Fitted, Predicted, encode_chunk, predict_chunk
from ebdask.job.intake import Intake, build_encoder, in_priority_order, open_table, take_in
from ebdask.job.outcome import Fitting, Outcome, conclude
from ebdask.learn.choose import PriorMeans, choose_learner, is_built_in, learn
from ebdask.learn.linear import LinearModel
from ebdask.learn.protocol import Setting, Training
from ebdask.learn.trainer import Trainer
from ebdask.options.fitting import Options
from ebdask.posterior.columns import Reporting
from ebdask.prepare.block import OK, PRIOR_ONLY, Block
from ebdask.prepare.encoder import Encoder, Rows
from ebdask.prepare.roles import Roles
from ebdask.priors import normal
from ebdask.priors.choose import fit_prior
from ebdask.priors.prior import Evidence, Prior, is_gross
from ebdask.priors.summary import ResidualSummary
from ebdask.progress import Stages

#: Rows that choose the prior's shape. The binomial likelihood costs several times the normal.
EVIDENCE_ROWS, RATE_EVIDENCE_ROWS = 100_000, 40_000
#: Below this sample size, whole folds on separate workers finish sooner than shared ones.
DISTRIBUTED_ROWS = 2_000_000


@dataclass(frozen=True)
class _Diagnosis:
    grand: GrandMean
    findings: dict[str, Any]
    importances: dict[str, float]


def fit(data: Any, options: Options, engine: Engine) -> tuple[Fitted, Outcome]:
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
        trainer = Trainer(engine, options, _trains_across_workers(intake, options, engine))
        training = _training(intake, pilot, encoder, trainer)
        survey, sample = intake.survey, {"cap": intake.sample_cap, "rows": intake.sample_rows}
        del intake, pilot
    with stages("learn"):
        means = learn(learner, training)
    with stages("prior"):
        prior, diagnosis = _choose_prior(training, means, encoder, roles, options)
        del training
    with stages("summarise"):
        reporting = Reporting(
            options.level, options.interval, options.threshold, options.prior == "sparse"
        )
        fitted = Fitted(
            roles, not is_built_in(options), encoder, means, prior, reporting, diagnosis.grand
        )
        predicted = source.chunks.map(_predict_and_summarise, fitted).keep()
        summary = predicted.reduce(getitem, ResidualSummary.merge, 1)
    with stages("assess"):
        fitted, folds, fitting = _solve(fitted, summary, diagnosis, options)
        described = {
            "training": "distributed" if trainer.workers_used else "local",
            "training_workers": trainer.workers_used or 1,
            "training_sample": sample,
            "prior": {"name": prior.name, "reason": fitted.prior.reason},
            "folds": folds,
            "covariates": list(roles.covariates),
            "notes": notes,
            "options": replace(options, max_train_rows=sample["cap"]).recorded(),
            "seconds": stages.seconds,
        }
        parts = predicted.map(getitem, 0)
        return fitted, conclude(source, survey, parts, fitted, fitting, described)


def _trains_across_workers(intake: Intake, options: Options, engine: Engine) -> bool:
    if options.training == "auto":
        return engine.workers > 1 and intake.sample_rows >= DISTRIBUTED_ROWS
    return options.training == "distributed"


def _training(
    intake: Intake, pilot: Partitions[Block], encoder: Encoder, trainer: Trainer
) -> Training:
    options, engine, roles = trainer.options, trainer.engine, intake.roles
    setting = Setting(
        folds=options.folds,
        seed=options.seed,
        is_rate=roles.is_rate,
        level_counts=encoder.level_counts,
        has_covariates=bool(encoder.names(roles)),
        usable_rows=intake.survey.usable,
        sample_cap=intake.sample_cap,
        threads=max(engine.threads // max(engine.workers, options.folds), 1),
        criterion=options.criterion,
        params=options.learner_params or {},
        level_names=roles.levels,
    )
    sample = pilot_rows = pilot.map(encoder.encode).keep()
    if intake.sample_rows > 1.02 * pilot_rows.map(len).collect()[0]:
        sample = intake.sample.map(_encode, encoder)
        if not trainer.distributed:
            sample = sample.merged(Rows.concat, fan_in=64).map(in_priority_order)
        sample = sample.keep()
    everything = sample
    if intake.share < 1:
        everything = intake.source.chunks.map(
            _usable_rows, roles, encoder, not is_built_in(options)
        )
    return Training(setting, everything, sample, pilot_rows, trainer.boost)


def _encode(block: Block, encoder: Encoder) -> Rows:
    return encoder.encode(block)


def _usable_rows(chunk: Chunk, roles: Roles, encoder: Encoder, with_frame: bool) -> Rows:
    rows = encode_chunk(chunk, roles, encoder, with_frame)
    is_usable = rows.status != PRIOR_ONLY
    return rows if is_usable.all() else rows.take(is_usable)


def _choose_prior(
    training: Training, means: PriorMeans, encoder: Encoder, roles: Roles, options: Options
) -> tuple[Prior, _Diagnosis]:
    # A criterion, or an in-sample fit, asks for the classical estimator.
    is_classical = options.folds == 1 or options.criterion != "sure"
    name = "normal" if is_classical and options.prior == "auto" else options.prior
    evidence = training.pilot.map(_evidence, means, training.setting)
    tasks = evidence.map(fit_prior, name), evidence.map(_diagnose, means, encoder, roles, options)
    prior, diagnosis = evidence.engine.compute([partitions.tasks[0] for partitions in tasks])
    return prior, diagnosis


def _evidence(rows: Rows, means: PriorMeans, setting: Setting) -> Evidence:
    rows = rows.head(RATE_EVIDENCE_ROWS if setting.is_rate else EVIDENCE_ROWS)
    return Evidence(rows, means.predict(rows), setting)


def _diagnose(
    evidence: Evidence, means: PriorMeans, encoder: Encoder, roles: Roles, options: Options
) -> _Diagnosis:
    covariates, rows, names = evidence.covariates, evidence.rows, encoder.names(roles)
    findings: dict[str, Any] = {"noise_tie": evidence.noise_tie}
    if options.learner == "mean" or not roles.covariates:
        return _Diagnosis(GrandMean.fit(rows), findings, {})
    if evidence.is_noisy:
        findings["leaks"] = find_leaks(covariates, rows, names, options.seed)
    if len(rows) >= 30:
        findings["explained_share"] = explained_share(rows)
    return _Diagnosis(
        GrandMean.fit(rows), findings, importances(covariates, rows, means, encoder, names)
    )


def _predict_and_summarise(chunk: Chunk, fitted: Fitted) -> tuple[Predicted, ResidualSummary]:
    part = predict_chunk(chunk, fitted)
    counts = (part.rows.status == OK) & ~is_gross(part.rows, fitted.prior.reach)
    rows = part.rows if counts.all() else part.rows.take(counts)
    return part, ResidualSummary.of(rows.residual, rows.variance, rows.fold)


def _solve(
    fitted: Fitted, summary: ResidualSummary, diagnosis: _Diagnosis, options: Options
) -> tuple[Fitted, list[dict[str, Any]], Fitting]:
    prior, pooled, folds = fitted.prior, summary.nodes(), options.folds
    in_sample, [first, *_] = normal.InSample(), fitted.means.predictors
    if isinstance(first, LinearModel) and first.rank:
        in_sample = normal.InSample(first.rank, first.leveraged_variance)
    by_sure = normal.fold_variances(summary, folds, "sure", in_sample)
    by_fold = normal.fold_variances(summary, folds, options.criterion, in_sample)
    findings = diagnosis.findings | {"fold_rows": [summary.nodes(f).rows for f in range(folds)]}
    if pooled.rows >= normal.LEAST_FOLD_ROWS:
        if prior.name == "normal" and not fitted.roles.is_rate:
            may_pool = options.prior == "auto" and options.criterion == "sure" and folds > 1
            prior = normal.settle(prior, summary, by_fold, in_sample, may_pool)
        if prior.name == "normal":
            findings["prior_variance"] = normal.best_variance(pooled, options.criterion, in_sample)
        if not fitted.roles.is_rate:
            free = max(pooled.rows - in_sample.rank, 1)
            findings["scatter"] = float(pooled.squares @ (1 / pooled.variance)) / free, free
    described = [
        {"fold": fold, "prior_variance": chosen, "sure_prior_variance": sure}
        for fold, (chosen, sure) in enumerate(zip(by_fold.tolist(), by_sure.tolist(), strict=True))
    ]
    exhibits = {"sure_curves": sure_curves(summary, by_sure), "importances": diagnosis.importances}
    fitting = Fitting(findings, exhibits, in_sample.rank + _prior_parameters(prior))
    return replace(fitted, prior=prior), described, fitting


def _prior_parameters(prior: Prior) -> float:
    """Each variance fitted in sample costs two degrees of freedom, as in James and Stein's rule."""
    variances: Floats = (
        prior.mixture.variances if prior.fold_variances is None else prior.fold_variances
    )
    return 2.0 * len(np.unique(variances))
