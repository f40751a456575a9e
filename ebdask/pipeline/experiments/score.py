"""Apply a model of arms or metrics to another table."""

from collections.abc import Sequence
from dataclasses import replace

from ebdask.base.progress import Stages
from ebdask.base.summary import RunSummary, WarningCode, of_metric
from ebdask.checks.warnings.model import from_the_fit
from ebdask.io.read.source import Source
from ebdask.io.store.run import Run
from ebdask.model.fitted import ExperimentsModel
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.experiments.conclude import conclude_experiments
from ebdask.pipeline.experiments.intake import read_experiments
from ebdask.pipeline.experiments.predict import members_of, predict_experiments, with_pooling
from ebdask.pipeline.scan import refuse_bad_rows
from ebdask.pipeline.summarise import Account


def score_experiments(
    source: Source,
    model: ExperimentsModel,
    described: RunSummary,
    options: ReadOptions,
    warnings: Sequence[tuple[WarningCode, str]],
    stages: Stages,
) -> Run:
    roles = model.roles
    model = replace(model, fits=tuple(replace(fit, roles=roles) for fit in model.fits))
    with stages("prepare"):
        table = read_experiments(source, roles, is_joint=model.dependence is not None)
        refuse_bad_rows(table.problems, options)
    with stages("summarise"):
        row_models = {
            name: fit.row_model for name, fit in zip(model.metrics, model.fits, strict=True)
        }
        predicted = table.parts.map(predict_experiments, model.rule, row_models).keep()
        gathering, metrics = table.gathering, table.metrics
        del table
    if model.dependence is not None:
        with stages("pool"):
            predicted = with_pooling(predicted, gathering.gather(predicted.map(members_of)), model)
    with stages("assess"):
        accounts = {}
        for name in model.metrics:
            own = of_metric(described, name) if roles.metric else described
            inherited = from_the_fit(own["warnings"], own.get("scored", False))
            accounts[name] = Account(own, [], [*inherited, *warnings])
        unknown = {name: "The model has no fit for it." for name in metrics if name not in accounts}
        run = conclude_experiments(
            source, metrics, predicted, model, described, accounts, unknown, {}
        )
    run.summary.update({"scored": True, "seconds": stages.seconds})
    return run
