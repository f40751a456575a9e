"""The end of a fit or of a scoring: assess every row, and describe the run."""

import platform
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata

import numpy as np

from ebdask._version import __version__
from ebdask.assess.exhibits import EXTRACT_ROWS
from ebdask.assess.verdict import verdict
from ebdask.assess.warnings import in_order
from ebdask.assess.warnings.rows import RowFindings, about_the_risk, about_the_rows, notes_on
from ebdask.engine.partitions import Partitions
from ebdask.ingest.source import Source
from ebdask.job.model import FittedModel, Predicted, output_table
from ebdask.job.run import Run
from ebdask.job.tally import Tally, tally
from ebdask.noise.protocol import PRIOR_ONLY, STATUSES
from ebdask.noise.scales import SCALES
from ebdask.prepare.census import Census
from ebdask.summary import (
    FORMAT_VERSION,
    FitSummary,
    FoldSummary,
    RunSummary,
    WarningCode,
    voids_the_risk,
)


def conclude(
    source: Source,
    census: Census,
    predicted: Partitions[Predicted],
    model: FittedModel,
    described: FitSummary,
    notes: Sequence[str],
    about_the_model: Sequence[tuple[WarningCode, str]],
    degrees_of_freedom: float,
) -> Run:
    """`degrees_of_freedom` are those that the model took from these same rows."""
    prior, stride = model.prior, max(census.usable // EXTRACT_ROWS, 1)
    shape = model.encoder.rule.folds, max(len(model.roles.id), 1), stride
    found = predicted.reduce(tally, Tally.merge, prior, model.grand_mean, model.fillers, *shape)
    risk = found.risk.estimates(degrees_of_freedom)
    raised = [*about_the_model, *about_the_rows(_row_findings(census, found, model))]
    if not voids_the_risk(in_order(raised)):  # Otherwise its likely cause is already named.
        raised += about_the_risk(risk["shrunk"])
    warnings, leading = in_order(raised), described.get("leading_covariate")
    summary = RunSummary(
        format_version=FORMAT_VERSION,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        rows=census.rows,
        rows_by_status=dict(zip(STATUSES, found.by_status.tolist(), strict=True)),
        verdict=verdict(risk, warnings, leading),
        risk=risk,
        warnings=warnings,
        notes=[*notes, *notes_on(census.remarks, census.rows), *_notes_on_the_output(model)],
        training=described["training"],
        prior=described["prior"],
        folds=list(_folds(described["folds"], found, model)),
        covariates=described["covariates"],
        leading_covariate=leading,
        options=described["options"],
        versions=_versions(),
        seconds={},
    )
    schema = model.output_schema(source.schema)
    with_nulls = [name for name, n in zip(schema.names, found.null_counts, strict=False) if n]
    tables = predicted.map(output_table, prior, model.reporting, model.roles.scale, schema)
    exhibits = found.extract.exhibits(with_nulls)
    return Run(tables, schema, summary, exhibits, lambda: model, source.index)


def _row_findings(census: Census, found: Tally, model: FittedModel) -> RowFindings:
    values = SCALES[model.roles.scale].reported(np.array(model.fillers.values)).tolist()
    *filler_rows, zero_rows = found.filler_rows.tolist()
    return RowFindings(
        census.rows,
        int(census.by_status[PRIOR_ONLY]),
        census.repeated_ids,
        census.problems,
        census.remarks,
        int(found.gross_outliers),
        dict(zip(values, filler_rows, strict=True)),
        zero_rows,
        found.unseen,
    )


def _folds(fitted: list[FoldSummary], found: Tally, model: FittedModel) -> Iterator[FoldSummary]:
    """Where squared residuals do not settle A, it is the mean of the prior variances applied."""
    totals = zip(fitted, found.fold_rows.tolist(), found.fold_variances.tolist(), strict=True)
    overall = float(found.fold_variances.sum() / max(found.fold_rows.sum(), 1))
    for fold, rows, variances in totals:
        fold = fold | {"rows": rows}
        if not model.encoder.noise.squares_are_sufficient:
            fold["prior_variance"] = variances / rows if rows else overall
        yield fold


def _notes_on_the_output(model: FittedModel) -> Iterator[str]:
    if (scale := model.roles.scale) != "identity":
        yield (
            f"Standard errors, variances, risks and the report are on the {scale} scale. The "
            "output's estimates, means and limits are transformed back."
        )
    for old, new in model.renamed().items():
        yield f"Column {old!r} is written as {new!r}."


def _versions() -> dict[str, str]:
    versions = {"ebdask": __version__, "python": platform.python_version()}
    for name in ("dask", "numpy", "pandas", "pyarrow", "scipy", "xgboost", "xgboost-cpu"):
        for found in metadata.distributions(name=name):
            versions[name] = found.version
    return versions
