"""Apply a fitted model to another table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ebdask.assess.warnings.model import from_the_fit
from ebdask.engine.executor import Engine
from ebdask.errors import InputError
from ebdask.ingest import Input, open_dataset
from ebdask.ingest.source import Source
from ebdask.job.conclude import conclude
from ebdask.job.intake import refuse_bad_rows, scan
from ebdask.job.model import FittedModel, predict_chunk
from ebdask.job.run import Run
from ebdask.options.reading import ReadOptions
from ebdask.prepare.roles import Roles, roles_in_new_table
from ebdask.progress import Stages
from ebdask.summary import RunSummary


def score(
    data: Input,
    model: FittedModel,
    described: RunSummary,
    readings: Sequence[ReadOptions],
    engine: Engine,
) -> Run:
    """Rows get their folds by the fit's rule, so none meets a model that was trained on it."""
    stages = Stages()
    with stages("read"):
        source, roles, options = _open_first(data, model.roles, readings, engine)
    with stages("prepare"):
        census, _ = scan(source, roles, model.encoder.rule, share=0)
        refuse_bad_rows(census, options)
    with stages("summarise"):
        model, surfaces = replace(model, roles=roles), model.prior.surfaces
        predicted = source.chunks.map(
            predict_chunk, roles, model.encoder, model.means, surfaces, model.fillers
        ).keep()
    with stages("assess"):
        warnings = from_the_fit(described["warnings"], described.get("scored", False))
        run = conclude(source, census, predicted, model, described, source.notes, warnings, 0)
    run.summary.update({"scored": True, "seconds": stages.seconds})
    return run


def _open_first(
    data: Input, fitted: Roles, readings: Sequence[ReadOptions], engine: Engine
) -> tuple[Source, Roles, ReadOptions]:
    """By the first of the readings that finds the fit's columns."""

    def opened(options: ReadOptions) -> tuple[Source, Roles, ReadOptions]:
        dataset = open_dataset(data, options, engine)
        roles = roles_in_new_table(fitted, dataset.columns)
        source = dataset.load(roles.wanted(dataset.columns))
        roles.typed(source.schema)
        return source, roles, options

    for options in readings[:-1]:
        with suppress(InputError):
            return opened(options)
    return opened(readings[-1])
