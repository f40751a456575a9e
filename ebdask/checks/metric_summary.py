"""What a run says of each metric, and of several together."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebdask.base.arrays import Integers
from ebdask.base.summary import (
    FoldSummary,
    MetricSummary,
    PriorSummary,
    RiskEstimate,
    RunSummary,
    RunWarning,
    WarningCode,
    voids_the_risk,
)
from ebdask.checks.diagnose import Diagnosis, with_table_findings
from ebdask.checks.exhibits import sure_curves
from ebdask.checks.model_check import Assumptions, CheckFindings
from ebdask.checks.risk import METHODS
from ebdask.checks.tally import TableTally, Tally
from ebdask.checks.verdict import UNJUDGED, UNSHRUNK, verdict, verdict_on_metrics, why_no_risk
from ebdask.checks.warnings import in_order
from ebdask.checks.warnings.arms_and_metrics import (
    about_the_controls,
    notes_of_all,
    notes_on_the_controls,
    small_metric,
    warnings_of_all,
)
from ebdask.checks.warnings.model import USELESS_SHARE, ModelFindings, about_the_model, from_the_fit
from ebdask.checks.warnings.rows import (
    about_bad_rows,
    about_the_risk,
    about_the_rows,
    about_withheld_counts,
    notes_on,
)
from ebdask.model.fitted import FittedModel, MetricModel
from ebdask.model.noise.scales import SCALES
from ebdask.model.prepare.census import Census, rows_by_status
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.variance import VarianceEstimator
from ebdask.model.structure.protocol import FittedStructure, MetricRole
from ebdask.options.fitting import Options
from ebdask.options.noise import ESTIMATED

Warnings = Sequence[tuple[WarningCode, str]]
BY_PRECISION = (
    "In this table, small samples differ from large ones on average, so each row is shrunk toward "
    "the rows of its own precision. A row with little data can thus rank high: mind its interval. "
    "To shrink all rows toward one value, set 'learner' to 'mean'."
)
AS_UNIT = (
    "Covariate {!r:.60} matters much and has many levels. If each is one thing that several rows "
    "measure with independent noise, give it as 'unit' instead, with any 'time'. All its rows then "
    "inform each other, in a scoring too."
)


@dataclass(frozen=True)
class FitFindings:
    """What one metric's fit showed, before its rows are assessed. A scoring repeats part of it."""

    prior: PriorSummary
    #: Each fold's `rows` is a placeholder, until the last pass has counted them.
    folds: list[FoldSummary]
    leading_covariate: str | None
    #: What the fit's sample showed. A scoring has nothing here.
    seen: ModelFindings
    assumed: Assumptions
    warnings: Warnings
    notes: Sequence[str]
    #: The parameters that the model took from the rows that are assessed.
    degrees_of_freedom: float
    #: Keys of `Exhibits`.
    figures: Mapping[str, Any]


def findings_of_fit(
    model: MetricModel,
    estimator: VarianceEstimator,
    diagnosis: Diagnosis,
    notes: Sequence[str],
    structure: FittedStructure | None,
    place: int,
    options: Options,
) -> FitFindings:
    prior, criterion, rank = model.prior, options.variance_criterion, estimator.in_sample.rank
    seen = with_table_findings(diagnosis, estimator, prior, criterion)
    settles = _settles_dispersion(options.dispersion)
    assumed = Assumptions(options.symmetric, options.sequential, False, rank, settles)
    warnings, degrees = list[tuple[WarningCode, str]](), rank + prior.degrees_of_freedom
    if options.symmetric and options.learner != "auto":
        notes = [*notes, "With 'symmetric' the prior mean is no effect, so 'learner' is not used."]
    if diagnosis.likely_unit and not options.sequential:
        notes = [*notes, AS_UNIT.format(diagnosis.likely_unit)]
    if diagnosis.follows_precision:
        notes = [*notes, BY_PRECISION]
    if model.noise.note:
        notes = [*notes, model.noise.note]
    if structure is not None:
        degrees += structure.degrees_of_freedom
        for code, message in structure.remarks[place]:
            if code:
                warnings.append((code, message))
            else:
                notes = [*notes, message]
    folds = [
        FoldSummary(
            fold=fold,
            prior_variance=estimator.estimate(criterion, fold),
            sure_prior_variance=estimator.estimate("sure", fold),
            rows=0,
        )
        for fold in range(options.folds)
    ]
    figures = {"sure_curves": sure_curves(estimator), "importances": diagnosis.importances}
    leading = next(iter(diagnosis.importances), None)
    return FitFindings(
        prior.summary(), folds, leading, seen, assumed, warnings, notes, degrees, figures
    )


def findings_for_scoring(run: RunSummary, warnings: Warnings) -> FitFindings:
    """From the summary of one metric in the model's own run, with these warnings added."""
    inherited = from_the_fit(run["warnings"], run.get("scored", False))
    of_fit, asked = (run["prior"], run["folds"], run.get("leading_covariate")), run["options"].get
    flags = asked("symmetric", False), asked("sequential", False), True
    assumed = Assumptions(*flags, 0, _settles_dispersion(asked("dispersion")))
    return FitFindings(*of_fit, ModelFindings(), assumed, [*inherited, *warnings], [], 0, {})


def _settles_dispersion(option: str | float | None) -> bool:
    """With a `dispersion` of 1, the user vouches for the stated noise."""
    return option in (ESTIMATED, 1, "1", "1.0")


def of_fitted_metric(
    model: FittedModel,
    name: str,
    place: int,
    census: Census | None,
    tally: Tally | None,
    checked: CheckFindings,
    fit: FitFindings,
    of_table: Warnings,
    coded_columns: Collection[str],
) -> MetricSummary:
    """A table to score may lack the metric, which then has no census or no tally."""
    raised = [*of_table, *fit.warnings]
    if census is None or tally is None:
        counts = rows_by_status([0, 0, 0], census.controls if census else 0, model.roles)
        folds = [fold | {"rows": 0} for fold in fit.folds]
        sentence = "The table has no rows to shrink."
        return _unassessed(
            counts, sentence, fit.prior, folds, in_order(raised), [], fit.leading_covariate
        )
    own = model.metrics[name]
    role = model.structure.role_of(place) if model.structure else MetricRole()
    risk = tally.risk.estimates(fit.degrees_of_freedom)
    if error := risk["shrunk"]["se"]:
        risk["shrunk"]["se"] = float(np.hypot(error, role.risk_error))
    if no_risk := why_no_risk(own.noise, fit.assumed.is_sequential):
        risk = _no_risk()
    of_model = list(about_the_model(fit.seen, checked, model.roles, fit.assumed.is_scoring))
    fillers = SCALES[model.roles.scale].reported(np.array(own.fillers.values)).tolist()
    raised += [*about_the_controls(census), *about_the_rows(census, tally, fillers)]
    raised += about_withheld_counts(census, checked.least_count, coded_columns, model.roles)
    # A negative risk is a symptom. Scorings list it beside the check's cause, as programs expect.
    if not voids_the_risk(in_order(raised if fit.assumed.is_scoring else [*raised, *of_model])):
        raised += about_the_risk(risk["shrunk"])
    warnings = in_order([*of_model, *raised])
    counts = rows_by_status(tally.by_status.tolist(), census.controls, model.roles)
    # A gain may also come from the prior's shape, or from other rows.
    rise = fit.figures.get("importances", {}).get(fit.leading_covariate, np.inf)
    is_useless = rise < USELESS_SHARE or any(w["code"] == "useless_covariates" for w in warnings)
    covariate = None if is_useless else fit.leading_covariate
    sentence = verdict(risk, warnings, covariate, tally.risk.mean_shrinkage, tally.risk.expected)
    return MetricSummary(
        rows=sum(counts.values()),
        rows_by_status=counts,
        verdict=no_risk if no_risk and sentence != UNJUDGED else sentence,
        trusted=not voids_the_risk(warnings),
        risk=risk,
        warnings=warnings,
        notes=[*fit.notes, *notes_on(census.remarks, census.rows), *notes_on_the_controls(census)],
        prior=fit.prior,
        folds=list(_folds(fit.folds, tally, own)),
        leading_covariate=fit.leading_covariate,
        arm_correlation=role.arm_correlation,
        joint=role.is_joint,
    )


def of_unfitted_metric(
    census: Census, reason: str, fold_rows: Integers, roles: Roles
) -> MetricSummary:
    counts = rows_by_status(census.by_status.tolist(), census.controls, roles)
    prior = PriorSummary(name="none", reason=reason, applied_variances=None)
    raised = [small_metric(reason), *about_the_controls(census), *about_bad_rows(census.problems)]
    return _unassessed(counts, UNSHRUNK, prior, _bare_folds(fold_rows), in_order(raised), [])


def of_all_metrics(metrics: Mapping[str, MetricSummary], tally: TableTally) -> MetricSummary:
    """Metrics differ in their units, so together they state no risk and no prior variance."""
    each = list(metrics.values())
    names = {own["prior"]["name"] for own in each} - {"none"}
    name = names.pop() if len(names) == 1 else "by_metric"
    return _unassessed(
        {s: sum(own["rows_by_status"][s] for own in each) for s in each[0]["rows_by_status"]},
        verdict_on_metrics(metrics),
        PriorSummary(name=name, reason="Each metric has its own.", applied_variances=None),
        _bare_folds(tally.fold_rows),
        warnings_of_all({name: own["warnings"] for name, own in metrics.items()}),
        notes_of_all({name: own["notes"] for name, own in metrics.items()}),
    )


def _unassessed(
    counts: dict[str, int],
    sentence: str,
    prior: PriorSummary,
    folds: list[FoldSummary],
    warnings: list[RunWarning],
    notes: list[str],
    leading_covariate: str | None = None,
) -> MetricSummary:
    return MetricSummary(
        rows=sum(counts.values()),
        rows_by_status=counts,
        verdict=sentence,
        trusted=not voids_the_risk(warnings),
        risk=_no_risk(),
        warnings=warnings,
        notes=notes,
        prior=prior,
        folds=folds,
        leading_covariate=leading_covariate,
        arm_correlation=None,
        joint=False,
    )


def _no_risk() -> dict[str, RiskEstimate]:
    return {method: RiskEstimate(value=None, se=None) for method in METHODS}


def _bare_folds(fold_rows: Integers) -> list[FoldSummary]:
    return [
        FoldSummary(fold=fold, prior_variance=None, sure_prior_variance=None, rows=rows)
        for fold, rows in enumerate(fold_rows.tolist())
    ]


def _folds(fitted: list[FoldSummary], found: Tally, model: MetricModel) -> Iterator[FoldSummary]:
    """For counts and few degrees of freedom, a fold's prior variance is the mean of its rows'."""
    totals = zip(fitted, found.fold_rows.tolist(), found.fold_variances.tolist(), strict=True)
    overall = float(found.fold_variances.sum() / max(found.fold_rows.sum(), 1))
    for fold, rows, variances in totals:
        fold = fold | {"rows": rows}
        if not model.noise.squares_are_sufficient:
            fold["prior_variance"] = variances / rows if rows else overall
        yield fold
