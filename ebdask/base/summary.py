"""The keys of `run.json`, which is also `Result.summary`. docs/formats.md says what each means.

Users hold these records as plain dictionaries, so they are `TypedDict`s. No key may ever go.
"""

from collections.abc import Iterable
from typing import Any, Literal, NotRequired, TypedDict, cast, get_args

from ebdask.base.errors import InputError, did_you_mean

#: A run folder's format. `io/store/migrations.py` has a step from each earlier version.
FORMAT_VERSION = 3
#: Any of these withdraws the run's claims: its risk, intervals and probabilities. Causes come
#: before their symptoms.
VoidingCode = Literal[
    "filler_values",
    "misnamed_noise",
    "wrong_scale",
    "unclear_noise",
    "few_events",
    "sample_ratio_mismatch",
    "withheld_counts",
    "shared_noise",
    "leaky_covariate",
    "se_from_estimate",
    "selected_on_significance",
    "few_selected",
    "stopped_early",
    "se_too_large",
    "underdispersed",
    "stale_model",
    "model_misfit",
    "negative_risk",
]
WarningCode = Literal[
    VoidingCode,
    "unexpected_scatter",
    "unusable_control",
    "small_metric",
    "metrics_alone",
    "units_alone",
    "zero_prior_variance",
    "useless_covariates",
    "gross_outliers",
    "separation",
    "unseen_levels",
    "repeated_ids",
    "rows_without_data",
    "bad_rows",
    "uncertain_footer",
    "small_folds",
]
VOID_THE_RISK, WARNING_CODES = get_args(VoidingCode), get_args(WarningCode)


class RunWarning(TypedDict):
    code: WarningCode
    message: str


def voids_the_risk(warnings: Iterable[RunWarning]) -> bool:
    return any(warning["code"] in VOID_THE_RISK for warning in warnings)


class RiskEstimate(TypedDict):
    value: float | None
    se: float | None


class PriorSummary(TypedDict):
    name: str
    reason: str
    #: The normal prior's A in each fold, which under `auto` may be pooled.
    applied_variances: list[float] | None


class FoldSummary(TypedDict):
    fold: int
    #: None over several metrics, whose units differ.
    prior_variance: float | None
    sure_prior_variance: float | None
    rows: int


class StoredFile(TypedDict):
    bytes: int
    crc32: int
    rows: NotRequired[int]


class Change(TypedDict):
    previous: float | None
    current: float | None


class Movement(TypedDict):
    matched_rows: int
    mean_absolute_change: float
    root_mean_square_change: float
    largest_change: float
    #: Runs of formats 1 and 2 lack these.
    signs_became_clear: NotRequired[int]
    signs_ceased_to_be_clear: NotRequired[int]


class Changes(TypedDict):
    rows: Change
    prior_variance: Change
    risk: Change
    movement: Movement | None


class Comparison(Changes):
    previous_run: str
    #: For the metrics that both runs have.
    metrics: NotRequired[dict[str, Changes]]


class MetricSummary(TypedDict):
    """What a run says of one metric. Each key means what it does for a whole run."""

    rows: int
    rows_by_status: dict[str, int]
    verdict: str
    #: False if a warning withdraws the claims. Runs of formats 1 and 2 lack the key.
    trusted: NotRequired[bool]
    risk: dict[str, RiskEstimate]
    warnings: list[RunWarning]
    notes: list[str]
    prior: PriorSummary
    folds: list[FoldSummary]
    leading_covariate: str | None
    arm_correlation: float | None
    #: Whether it borrows from the other metrics.
    joint: bool


class RunSummary(TypedDict):
    format_version: int
    created: str
    rows: int
    rows_by_status: dict[str, int]
    verdict: str
    risk: dict[str, RiskEstimate]
    warnings: list[RunWarning]
    notes: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
    training: str
    prior: PriorSummary
    folds: list[FoldSummary]
    covariates: list[str]
    options: dict[str, Any]
    #: The covariate that matters most to the prior means. Runs of format 1 lack the key.
    leading_covariate: NotRequired[str | None]
    trusted: NotRequired[bool]
    # With arms: the correlation between two arms' effects. None over several metrics.
    arm_correlation: NotRequired[float | None]
    # With `metric`, and in a joint fit.
    metrics: NotRequired[dict[str, MetricSummary]]
    effect_correlation: NotRequired[dict[str, dict[str, float]]]
    noise_correlation: NotRequired[dict[str, dict[str, float]]]
    sharing: NotRequired[dict[str, dict[str, float | None]]]
    # A fit has the first two, and a scoring the third.
    training_workers: NotRequired[int]
    training_sample: NotRequired[dict[str, int]]
    scored: NotRequired[bool]
    # When the input is a Delta or Iceberg table.
    table_version: NotRequired[int]
    # With `where` or `latest`. The rows of files that were not opened are not counted.
    excluded_rows: NotRequired[int]
    unopened_files: NotRequired[int]
    # Once it is written.
    run: NotRequired[str]
    files: NotRequired[dict[str, StoredFile]]
    # In a lake.
    fingerprint: NotRequired[str]
    comparison: NotRequired[Comparison]


def has_several_metrics(summary: RunSummary) -> bool:
    return len(summary.get("metrics", {})) > 1


def of_metric(summary: RunSummary, name: str) -> RunSummary:
    """As if the run had that metric alone."""
    metrics = summary.get("metrics", {})
    return cast(RunSummary, {**summary, **metrics[name], "metrics": {name: metrics[name]}})


def find_metric(summary: RunSummary, name: str | None) -> str | None:
    """The metric that a user means, or None if the run has none."""
    metrics = summary.get("metrics", {})
    listed = ", ".join(f"{known!r:.60}" for known in list(metrics)[:8]) + ", ..." * (
        len(metrics) > 8
    )
    if name is None and len(metrics) > 1:
        raise InputError(
            f"The run's metrics differ in their units, so give 'metric': one of {listed}."
        )
    if name is not None and name not in metrics:
        hint = did_you_mean(name, metrics) or f" It has {listed or 'none'}."
        raise InputError(f"The run has no metric {name!r}.{hint}")
    return next(iter(metrics), None) if name is None else name
