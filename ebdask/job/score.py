"""Apply a fitted model to another table."""

from dataclasses import replace

from ebdask.assess.warnings import ModelFindings
from ebdask.engine.executor import Engine
from ebdask.ingest import Input, open_dataset
from ebdask.job.conclude import conclude
from ebdask.job.intake import refuse_bad_rows, scan
from ebdask.job.model import FittedModel, predict_chunk
from ebdask.job.run import Run
from ebdask.options.reading import ReadOptions
from ebdask.prepare.roles import roles_in_new_table
from ebdask.progress import Stages
from ebdask.summary import FitSummary


def score(
    data: Input, model: FittedModel, described: FitSummary, options: ReadOptions, engine: Engine
) -> Run:
    """Rows get their folds by the fit's rule, so none meets a model that was trained on it."""
    stages = Stages()
    with stages("read"):
        dataset = open_dataset(data, options, engine)
        roles = roles_in_new_table(model.roles, dataset.columns)
        source = dataset.load(roles.wanted(dataset.columns))
        roles.typed(source.schema)
    with stages("prepare"):
        census, _ = scan(source, roles, model.encoder.rule, share=0)
        refuse_bad_rows(census, options)
    with stages("summarise"):
        model, surfaces = replace(model, roles=roles), model.prior.surfaces
        predicted = source.chunks.map(
            predict_chunk, roles, model.encoder, model.means, surfaces
        ).keep()
    with stages("assess"):
        run = conclude(
            source, census, predicted, model, described, source.notes, ModelFindings(), 0
        )
    run.summary.update({"scored": True, "seconds": stages.seconds})
    return run
