"""Apply a fitted model to another table."""

from dataclasses import replace
from typing import Any

from ebdask.engine.executor import Engine
from ebdask.ingest import open_dataset
from ebdask.job.fitted import Fitted, predict_chunk
from ebdask.job.intake import refuse_bad_rows, scan
from ebdask.job.outcome import Fitting, Outcome, conclude
from ebdask.options.reading import ReadOptions
from ebdask.prepare.roles import roles_in_new_table
from ebdask.progress import Stages

#: What a scoring's summary repeats from the fit's.
FROM_THE_FIT = ("training", "prior", "folds", "covariates", "options")


def score(
    data: Any, fitted: Fitted, fit_summary: dict[str, Any], options: ReadOptions, engine: Engine
) -> Outcome:
    """Rows get their folds by the fit's rule, so none meets a model that was trained on it."""
    stages = Stages()
    with stages("read"):
        dataset = open_dataset(data, options, engine)
        roles = roles_in_new_table(fitted.roles, dataset.columns)
        source = dataset.load(roles.wanted(dataset.columns))
        roles.typed(source.schema)
    with stages("prepare"):
        survey, _ = scan(source, roles, fitted.encoder.rule, share=0, with_frame=False)
        refuse_bad_rows(survey, options)
    with stages("summarise"):
        fitted = replace(fitted, roles=roles)
        predicted = source.chunks.map(predict_chunk, fitted).keep()
    with stages("assess"):
        described = {key: fit_summary[key] for key in FROM_THE_FIT}
        described |= {"scored": True, "notes": list(source.notes), "seconds": stages.seconds}
        return conclude(source, survey, predicted, fitted, Fitting(), described)
