"""The main job: read → prepare → learn → summarise → solve → shrink."""

from dataclasses import replace
from typing import Any

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import unzip
from ebdask.errors import InputError
from ebdask.ingest.source import Chunk
from ebdask.job.fitted import Fitted, Predicted, predict_chunk
from ebdask.job.intake import build_encoder, open_table, take_in
from ebdask.job.outcome import Outcome, conclude
from ebdask.job.solve import choose_prior, solve
from ebdask.job.training_set import training_set, trains_across_workers
from ebdask.learn.choose import choose_learner, is_built_in, learn
from ebdask.learn.trainer import Trainer
from ebdask.options.fitting import Options
from ebdask.posterior.columns import Reporting
from ebdask.prepare.block import OK
from ebdask.priors.prior import is_gross
from ebdask.priors.summary import ResidualSummary
from ebdask.progress import Stages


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
        trainer = Trainer(engine, options, trains_across_workers(intake, options, engine))
        training = training_set(intake, pilot, encoder, trainer)
        survey, sample = intake.survey, {"cap": intake.sample_cap, "rows": intake.sample_rows}
        del intake, pilot
    with stages("learn"):
        means = learn(learner, training)
    with stages("prior"):
        prior, diagnosis = choose_prior(training, means, encoder, roles, options)
        del training
    with stages("summarise"):
        reporting = Reporting(
            options.level, options.interval, options.threshold, options.prior == "sparse"
        )
        fitted = Fitted(
            roles, not is_built_in(options), encoder, means, prior, reporting, diagnosis.grand
        )
        predicted, summaries = unzip(source.chunks.map(_predict_and_summarise, fitted).keep())
        [summary] = summaries.merged(ResidualSummary.merge).collect()
    with stages("assess"):
        fitted, folds, fitting = solve(fitted, summary, diagnosis, options)
        described = {
            "training": "distributed" if trainer.workers_used else "local",
            "training_workers": trainer.workers_used or 1,
            "training_sample": sample,
            "prior": fitted.prior.described(),
            "folds": folds,
            "covariates": list(roles.covariates),
            "notes": notes,
            "options": replace(options, max_train_rows=sample["cap"]).recorded(),
            "seconds": stages.seconds,
        }
        return fitted, conclude(source, survey, predicted, fitted, fitting, described)


def _predict_and_summarise(chunk: Chunk, fitted: Fitted) -> tuple[Predicted, ResidualSummary]:
    part = predict_chunk(chunk, fitted)
    counts = (part.rows.status == OK) & ~is_gross(part.rows, fitted.prior.reach)
    rows = part.rows if counts.all() else part.rows.take(counts)
    return part, ResidualSummary.of(rows.residual, rows.variance, rows.fold)
