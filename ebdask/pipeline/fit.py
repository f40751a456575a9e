"""The main job: read → prepare → learn → choose a prior → summarise → solve → shrink."""

from ebdask.base.errors import InputError
from ebdask.base.progress import Stages
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import LAST_WORKER, unzip
from ebdask.io.read import Input
from ebdask.io.store.run import Run
from ebdask.model.fitted import Predicted, predict_chunk
from ebdask.model.means.choose import choose_learner
from ebdask.model.priors.residual_summary import ResidualSummary
from ebdask.options.fitting import Options
from ebdask.pipeline.experiments.fit import fit_experiments
from ebdask.pipeline.learn import draft_model, solve, summarise_residuals
from ebdask.pipeline.scan import build_encoder, open_table, take_in
from ebdask.pipeline.summarise import Account, conclude


def fit(data: Input, options: Options, engine: Engine) -> Run:
    stages = Stages()
    choose_learner(options)  # A regressor that cannot be built is refused before any work.
    if options.training == "distributed" and engine.client is None:
        raise InputError(
            "Distributed training needs a cluster: give --workers or --scheduler, "
            "or in Python start a Dask client, and call ebdask from outside its tasks."
        )
    with stages("read"):
        source, roles = open_table(data, options, engine)
    if roles.experiments:
        return fit_experiments(source, roles, options, stages)
    with stages("prepare"):
        intake = take_in(source, roles, options)
        census, pilot = intake.census, intake.pilot().side_by_side(LAST_WORKER).keep()
        encoder, notes = build_encoder(intake, pilot, options)
    draft = draft_model(intake, pilot, encoder, options, stages)
    del intake, pilot
    with stages("summarise"):
        predictions = source.chunks.map(predict_chunk, draft.row_model)
        radius = draft.diagnosis.bulk_radius
        predicted, summaries = unzip(predictions.map(_with_summary, radius).keep())
        [residuals] = summaries.merged(ResidualSummary.merge).collect()
    with stages("assess"):
        solved, notes = solve(draft, residuals, options), [*source.notes, *notes]
        account = Account(solved.described, notes, solved.warnings, solved.degrees_of_freedom)
        run = conclude(source, census, predicted, solved.model, account)
    run.exhibits["sure_curves"] = solved.sure_curves
    run.exhibits["importances"] = draft.diagnosis.importances
    run.summary["training_workers"] = draft.workers_used or 1
    run.summary.update({"training_sample": draft.training_sample, "seconds": stages.seconds})
    return run


def _with_summary(part: Predicted, bulk_radius: float) -> tuple[Predicted, ResidualSummary]:
    return part, summarise_residuals(part.rows, bulk_radius)
