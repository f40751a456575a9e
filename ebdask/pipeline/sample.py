"""The rows that learners may train on, at each of their three sizes."""

from functools import cache

from ebdask.engine.collections import as_dask_arrays
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.model.means.protocol import Context, Training
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.rows import Rows
from ebdask.options.fitting import Options
from ebdask.pipeline.scan import Intake, in_priority_order
from ebdask.pipeline.trainer import Trainer

#: Below this sample size, whole folds on separate workers finish sooner than shared ones.
DISTRIBUTED_ROWS = 2_000_000


def trains_across_workers(intake: Intake, options: Options, engine: Engine) -> bool:
    if options.training == "auto":
        return engine.workers > 1 and intake.sample_rows >= DISTRIBUTED_ROWS
    return options.training == "distributed"


def training_set(
    intake: Intake, pilot: Partitions[ParsedRows], encoder: Encoder, trainer: Trainer
) -> Training:
    options, engine, roles = trainer.options, trainer.engine, intake.roles
    context = Context(
        folds=options.folds,
        seed=options.seed,
        level_counts=encoder.level_counts,
        has_covariates=bool(encoder.names(roles)),
        usable_rows=intake.census.usable,
        sample_cap=intake.sample_cap,
        threads=max(engine.threads // max(engine.workers, options.folds), 1),
        wants_trees=options.training == "distributed",
        criterion=options.criterion,
        params=options.learner_params or {},
        level_names=roles.levels,
        embeddings=encoder.embeddings(roles),
    )
    pilot_rows = pilot.map(encoder.encode).keep()

    @cache
    def sample() -> Partitions[Rows]:
        # `sample_rows` is an expected count, so within 2% the pilot is the whole sample.
        if intake.sample_rows <= 1.02 * intake.pilot_rows:
            return pilot_rows
        rows = intake.sample.map(_encode, encoder)
        if not trainer.distributed:
            rows = rows.merged(Rows.concat, fan_in=64).map(in_priority_order)
        return rows.keep()

    everything = intake.everything.map(_usable_rows, encoder)
    if intake.share == 1:
        is_all_in_pilot = intake.sample_rows <= intake.pilot_rows
        everything = pilot_rows if is_all_in_pilot else intake.sample.map(_encode, encoder)
    return Training(context, everything, sample, pilot_rows, trainer.boost, as_dask_arrays)


def _encode(parsed: ParsedRows, encoder: Encoder) -> Rows:
    return encoder.encode(parsed)


def _usable_rows(parsed: ParsedRows, encoder: Encoder) -> Rows:
    rows = encoder.encode(parsed)
    return rows.where(rows.status != PRIOR_ONLY)
