"""The end of a fit or of a scoring: assess every row, and describe the run."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata

import numpy as np

from ebdask._version import __version__
from ebdask.arrays import Integers, batches
from ebdask.assess.exhibits import EXTRACT_ROWS, Extract
from ebdask.assess.risk import GrandMean, RiskSums, risk_sums, verdict
from ebdask.assess.warnings import VOID_THE_RISK, ModelFindings, RowFindings, warnings_for
from ebdask.engine.partitions import Partitions
from ebdask.ingest.source import Source
from ebdask.job.model import FittedModel, Predicted, output_table
from ebdask.job.run import Run
from ebdask.noise.protocol import OK, PRIOR_ONLY, STATUSES
from ebdask.numerics.outliers import is_gross
from ebdask.posterior.columns import POSTERIOR_BATCH
from ebdask.posterior.update import update
from ebdask.prepare.census import Census
from ebdask.priors.prior import Prior
from ebdask.summary import FORMAT_VERSION, FitSummary, RunSummary

UNJUDGED = "The gain cannot be judged until the first warning is dealt with."


@dataclass(frozen=True)
class _Assessment:
    risk: RiskSums
    extract: Extract
    fold_rows: Integers
    gross_outliers: int
    null_counts: Integers

    @staticmethod
    def merge(parts: Sequence["_Assessment"]) -> "_Assessment":
        return _Assessment(
            RiskSums.merge([part.risk for part in parts]),
            Extract.merge([part.extract for part in parts]),
            np.sum([part.fold_rows for part in parts], axis=0),
            sum(part.gross_outliers for part in parts),
            np.sum([part.null_counts for part in parts], axis=0),
        )


def conclude(
    source: Source,
    census: Census,
    predicted: Partitions[Predicted],
    model: FittedModel,
    described: FitSummary,
    notes: Sequence[str],
    findings: ModelFindings,
    degrees_of_freedom: float,
) -> Run:
    """`degrees_of_freedom` are those that the model took from these same rows."""
    prior, stride = model.prior, max(census.usable // EXTRACT_ROWS, 1)
    shape = model.encoder.rule.folds, max(len(model.roles.id), 1), stride
    assessment = predicted.reduce(_assess, _Assessment.merge, prior, model.grand_mean, *shape)
    about_rows = RowFindings(
        census.rows,
        int(census.by_status[PRIOR_ONLY]),
        census.repeated_ids,
        [str(problem) for problem in census.problems],
        assessment.gross_outliers,
    )
    risk, warnings = (
        assessment.risk.estimates(degrees_of_freedom),
        warnings_for(findings, about_rows),
    )
    is_suspect = any(warning["code"] in VOID_THE_RISK for warning in warnings)
    renames = (f"Column {old!r} is written as {new!r}." for old, new in model.renamed().items())
    folds = zip(described["folds"], assessment.fold_rows.tolist(), strict=True)
    summary = RunSummary(
        format_version=FORMAT_VERSION,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        rows=census.rows,
        rows_by_status=dict(zip(STATUSES, census.by_status.tolist(), strict=True)),
        verdict=UNJUDGED if is_suspect else verdict(risk),
        risk=risk,
        warnings=warnings,
        notes=[*notes, *renames],
        training=described["training"],
        prior=described["prior"],
        folds=[fold | {"rows": rows} for fold, rows in folds],
        covariates=described["covariates"],
        options=described["options"],
        versions=_versions(),
        seconds={},
    )
    schema = model.output_schema(source.schema)
    with_nulls = [name for name, n in zip(schema.names, assessment.null_counts, strict=False) if n]
    tables = predicted.map(output_table, prior, model.reporting, schema)
    exhibits = assessment.extract.exhibits(with_nulls)
    return Run(tables, schema, summary, exhibits, lambda: model, source.index)


def _assess(
    part: Predicted, prior: Prior, grand: GrandMean, folds: int, id_columns: int, stride: int
) -> _Assessment:
    ids = part.carried.select(range(id_columns))
    risks, extracts = [], []
    for batch in batches(len(part.rows), 2 * POSTERIOR_BATCH):
        rows = part.rows.take(batch)
        posterior = update(rows, prior)
        risks.append(risk_sums(rows, posterior, grand, prior.leverage))
        extracts.append(Extract.of(rows, posterior, ids[batch], stride, prior.bulk_radius))
    return _Assessment(
        RiskSums.merge(risks),
        Extract.merge(extracts),
        np.bincount(part.rows.fold, minlength=folds),
        int(np.count_nonzero(is_gross(part.rows, prior.bulk_radius) & (part.rows.status == OK))),
        np.array([column.null_count for column in part.carried.columns]),
    )


def _versions() -> dict[str, str]:
    versions = {"ebdask": __version__, "python": platform.python_version()}
    for name in ("dask", "numpy", "pandas", "pyarrow", "scipy", "xgboost", "xgboost-cpu"):
        for found in metadata.distributions(name=name):
            versions[name] = found.version
    return versions
