"""The end of a fit or of a scoring: assess every row, and describe the run."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import numpy as np
import pyarrow as pa

from ebdask._version import __version__
from ebdask.arrays import Integers
from ebdask.assess.exhibits import EXTRACT_ROWS, Extract
from ebdask.assess.risk import GrandMean, RiskSums, risk_sums, verdict
from ebdask.assess.warnings import VOID_THE_RISK, Findings, warnings_for
from ebdask.engine.partitions import Partitions
from ebdask.ingest.source import Source
from ebdask.job.fitted import Fitted, Predicted, output_table
from ebdask.learn.gram import batches
from ebdask.posterior.columns import POSTERIOR_BATCH
from ebdask.posterior.update import update
from ebdask.prepare.block import OK, PRIOR_ONLY, STATUSES
from ebdask.prepare.survey import Survey
from ebdask.priors.prior import Prior, is_gross


@dataclass(frozen=True)
class Outcome:
    tables: Partitions[pa.Table]
    schema: pa.Schema
    summary: dict[str, Any]
    #: What the figures are drawn from, and which carried columns hold nulls.
    exhibits: dict[str, Any]
    index: Any = None


@dataclass(frozen=True)
class Fitting:
    """What a fit adds to a run's description."""

    findings: dict[str, Any] = field(default_factory=dict)
    exhibits: dict[str, Any] = field(default_factory=dict)
    #: The degrees of freedom that the final rule took from the rows that it is applied to.
    parameters: float = 0.0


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
    survey: Survey,
    predicted: Partitions[Predicted],
    fitted: Fitted,
    fitting: Fitting,
    described: dict[str, Any],
) -> Outcome:
    """`described` holds what the summary says of the model: its options, folds and prior."""
    prior, stride = fitted.prior, max(survey.usable // EXTRACT_ROWS, 1)
    shape = fitted.encoder.rule.folds, max(len(fitted.roles.id), 1), stride
    assessment = predicted.reduce(_assess, _Assessment.merge, prior, fitted.grand_mean, *shape)
    findings = Findings(
        survey.rows,
        int(survey.by_status[PRIOR_ONLY]),
        survey.repeated_ids,
        [str(problem) for problem in survey.problems],
        assessment.gross_outliers,
        **fitting.findings,
    )
    risk = assessment.risk.estimates(fitting.parameters)
    warnings = warnings_for(findings)
    is_suspect = any(warning["code"] in VOID_THE_RISK for warning in warnings)
    doubt = "The gain cannot be judged until the first warning is dealt with."
    renames = (f"Column {old!r} is written as {new!r}." for old, new in fitted.renamed().items())
    folds = zip(described["folds"], assessment.fold_rows.tolist(), strict=True)
    summary = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "rows": survey.rows,
        "rows_by_status": dict(zip(STATUSES, survey.by_status.tolist(), strict=True)),
        "verdict": doubt if is_suspect else verdict(risk),
        "risk": risk,
        "warnings": warnings,
        **described,
        "folds": [fold | {"rows": n} for fold, n in folds],
        "notes": [*described["notes"], *renames],
        "versions": _versions(),
    }
    schema = fitted.output_schema(source.schema)
    with_nulls = [name for name, n in zip(schema.names, assessment.null_counts, strict=False) if n]
    exhibits = assessment.extract.exhibits() | fitting.exhibits | {"with_nulls": with_nulls}
    tables = predicted.map(output_table, prior, fitted.reporting, schema)
    return Outcome(tables, schema, summary, exhibits, source.index)


def _assess(
    part: Predicted, prior: Prior, grand: GrandMean, folds: int, id_columns: int, stride: int
) -> _Assessment:
    ids = part.carried.select(range(id_columns))
    risks, extracts = [], []
    for batch in batches(len(part.rows), 2 * POSTERIOR_BATCH):
        rows = part.rows.take(batch)
        posterior = update(rows, prior)
        risks.append(risk_sums(rows, posterior, grand, prior.leverage))
        extracts.append(Extract.of(rows, posterior, ids[batch], stride, prior.reach))
    return _Assessment(
        RiskSums.merge(risks),
        Extract.merge(extracts),
        np.bincount(part.rows.fold, minlength=folds),
        int(np.count_nonzero(is_gross(part.rows, prior.reach) & (part.rows.status == OK))),
        np.array([column.null_count for column in part.carried.columns]),
    )


def _versions() -> dict[str, str]:
    versions = {"ebdask": __version__, "python": platform.python_version()}
    for name in ("dask", "numpy", "pandas", "pyarrow", "scipy", "xgboost", "xgboost-cpu"):
        for found in metadata.distributions(name=name):
            versions[name] = found.version
    return versions
