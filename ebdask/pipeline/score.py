"""Apply a fitted model to another table."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ebdask.base.errors import InputError
from ebdask.base.progress import Stages
from ebdask.base.summary import RunSummary, WarningCode
from ebdask.checks.warnings.model import from_the_fit
from ebdask.engine.executor import Engine
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import Source
from ebdask.io.store.run import Run
from ebdask.model.fitted import AnyModel, ExperimentsModel, predict_chunk
from ebdask.model.prepare.expansions import expanded_schema
from ebdask.model.prepare.roles import Roles, roles_in_new_table
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.experiments.score import score_experiments
from ebdask.pipeline.latest import load_latest
from ebdask.pipeline.lists import unmet_tags, with_lists_expanded
from ebdask.pipeline.scan import refuse_bad_rows, scan
from ebdask.pipeline.summarise import Account, conclude


def score(
    data: Input,
    model: AnyModel,
    described: RunSummary,
    readings: Sequence[ReadOptions],
    engine: Engine,
) -> Run:
    """Rows get their folds by the fit's rule, so none meets a model that was trained on it."""
    stages = Stages()
    with stages("read"):
        source, roles, options = _open_first(data, model.roles, readings, engine)
        unmet: list[tuple[WarningCode, str]] = [
            ("unseen_levels", sentence) for sentence in unmet_tags(source, roles.expansions)
        ]
        source, model = with_lists_expanded(source, roles.expansions), replace(model, roles=roles)
    if isinstance(model, ExperimentsModel):
        return score_experiments(source, model, described, options, unmet, stages)
    with stages("prepare"):
        census, _ = scan(source, roles, model.encoder.rule, share=0)
        refuse_bad_rows(census.problems, options)
    with stages("summarise"):
        predicted = source.chunks.map(predict_chunk, model.row_model).keep()
    with stages("assess"):
        warnings = [*from_the_fit(described["warnings"], described.get("scored", False)), *unmet]
        run = conclude(source, census, predicted, model, Account(described, source.notes, warnings))
    run.summary.update({"scored": True, "seconds": stages.seconds})
    return run


def _open_first(
    data: Input, fitted: Roles, readings: Sequence[ReadOptions], engine: Engine
) -> tuple[Source, Roles, ReadOptions]:
    """By the first of the readings that finds the fit's columns."""

    def opened(options: ReadOptions) -> tuple[Source, Roles, ReadOptions]:
        dataset = open_dataset(data, options, engine, fitted.columns)
        roles = roles_in_new_table(fitted, dataset.columns)
        source = load_latest(dataset, roles, options.latest)
        roles.typed(expanded_schema(source.schema, roles.expansions))
        return source, roles, options

    for options in readings[:-1]:
        with suppress(InputError):
            return opened(options)
    return opened(readings[-1])
