"""The end of a fit or of a scoring: assess every row, and describe the run."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any, cast

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Integers
from ebdask.base.summary import (
    FORMAT_VERSION,
    FitSummary,
    FoldSummary,
    RunSummary,
    WarningCode,
    voids_the_risk,
)
from ebdask.base.version import __version__
from ebdask.checks.exhibits import EXTRACT_ROWS
from ebdask.checks.tally import Tally, TallyPlan, tally
from ebdask.checks.verdict import verdict
from ebdask.checks.warnings import in_order
from ebdask.checks.warnings.rows import (
    RowFindings,
    about_the_choice,
    about_the_risk,
    about_the_rows,
    notes_on,
)
from ebdask.engine.partitions import Partitions
from ebdask.io.read.source import Source
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel, Predicted
from ebdask.model.noise.protocol import PRIOR_ONLY, STATUSES
from ebdask.model.noise.scales import SCALES
from ebdask.model.output import output_schema, output_table, renamed_columns
from ebdask.model.posterior.columns import Reporting
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.roles import Roles


@dataclass(frozen=True)
class Account:
    """What is known of a model before its rows are assessed."""

    described: FitSummary
    notes: Sequence[str]
    warnings: Sequence[tuple[WarningCode, str]]
    #: Those that the model took from these same rows.
    degrees_of_freedom: float = 0.0
    #: Of the stated risk, from what was estimated about the noise of all rows together.
    risk_error: float = 0.0
    #: Arms that have data but no lift, which a warning of their own explains.
    without_control: int = 0

    def with_the_choice_of_rows(self, source: Source, roles: Roles) -> "Account":
        outcomes = [name for name in roles.outcomes if name in source.chosen_by]
        return replace(self, warnings=[*about_the_choice(outcomes), *self.warnings])


def conclude(
    source: Source,
    census: Census,
    predicted: Partitions[Predicted],
    model: FittedModel,
    account: Account,
) -> Run:
    roles, prior, reporting = model.roles, model.prior, model.reporting
    plan = TallyPlan.of(model, census.usable // EXTRACT_ROWS)
    found = predicted.reduce(tally, Tally.merge, plan)
    summary = summarise(census, found, model, account.with_the_choice_of_rows(source, roles))
    summary["notes"] += notes_on_the_output(roles, reporting)
    summary.update(source.described)
    schema = output_schema(roles, reporting, source.schema)
    tables = predicted.map(output_table, prior, reporting, roles.scale, schema)
    exhibits = found.extract.exhibits(with_nulls(schema, found.null_counts))
    exhibits["id_columns"] = schema.names[: len(roles.id)]
    return Run(tables, schema, summary, exhibits, lambda: model, source.index)


def summarise(census: Census, found: Tally, model: FittedModel, account: Account) -> RunSummary:
    described, risk = account.described, found.risk.estimates(account.degrees_of_freedom)
    if error := risk["shrunk"]["se"]:
        risk["shrunk"]["se"] = float(np.hypot(error, account.risk_error))
    findings = _row_findings(census, found, model)
    findings = replace(findings, without_data=findings.without_data - account.without_control)
    raised = [*account.warnings, *about_the_rows(findings)]
    if not voids_the_risk(in_order(raised)):  # Otherwise its likely cause is already named.
        raised += about_the_risk(risk["shrunk"])
    warnings, leading = in_order(raised), described.get("leading_covariate")
    own = {
        "rows": census.rows,
        "rows_by_status": dict(zip(STATUSES, found.by_status.tolist(), strict=False)),
        "verdict": verdict(risk, warnings, leading, found.risk.mean_shrinkage),
        "risk": risk,
        "warnings": warnings,
        "notes": [*account.notes, *notes_on(census.remarks, census.rows)],
        "prior": described["prior"],
        "folds": list(_folds(described["folds"], found, model)),
        "leading_covariate": leading,
    }
    return cast(RunSummary, about_the_job(described) | own)


def about_the_job(described: FitSummary) -> dict[str, Any]:
    """The keys of `run.json` that all metrics have in common."""
    return {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "training": described["training"],
        "covariates": described["covariates"],
        "options": described["options"],
        "versions": dict(_versions()),
        "seconds": {},
    }


def with_nulls(schema: pa.Schema, null_counts: Integers) -> list[str]:
    return [name for name, count in zip(schema.names, null_counts, strict=False) if count]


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


def notes_on_the_output(roles: Roles, reporting: Reporting) -> Iterator[str]:
    if (scale := roles.scale) != "identity":
        yield (
            f"Standard errors, variances, risks and the report are on the {scale} scale. The "
            "output's estimates, means and limits are transformed back."
        )
    for old, new in renamed_columns(roles, reporting).items():
        yield f"Column {old!r} is written as {new!r}."


@cache
def _versions() -> dict[str, str]:
    versions = {"ebdask": __version__, "python": platform.python_version()}
    for name in ("dask", "numpy", "pandas", "pyarrow", "scipy", "xgboost", "xgboost-cpu"):
        for found in metadata.distributions(name=name):
            versions[name] = found.version
    return versions
