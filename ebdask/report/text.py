"""A run in a few lines."""

from collections.abc import Iterator

from ebdask.base.errors import counted
from ebdask.base.summary import RunSummary, has_several_metrics, of_metric, voids_the_risk

MOST_METRICS = 20
LIFTS = {
    "absolute": "Lifts are absolute: arm less control. Option 'lift' can make them relative.",
    "relative": "Lifts are relative: 0.01 is 1% of the control.",
}


def describe(summary: RunSummary) -> str:
    statuses = [f"{n:,} {name}" for name, n in summary["rows_by_status"].items() if n]
    lines = [
        f"Rows: {summary['rows']:,}" + (f" ({', '.join(statuses)})" if len(statuses) > 1 else ""),
        *_legend(summary),
        *(_of_each_metric(summary) if has_several_metrics(summary) else _of_one_fit(summary)),
        summary["verdict"],
        *(f"Note: {note}" for note in summary["notes"]),
        *(f"Warning [{warning['code']}]: {warning['message']}" for warning in summary["warnings"]),
    ]
    return "\n".join(lines)


def _legend(summary: RunSummary) -> Iterator[str]:
    options = summary["options"]
    if summary["rows_by_status"].get("prior_only"):
        yield "A prior_only row lacks a usable estimate or noise, so other rows predict it."
    if options.get("control_arm") or options.get("control"):
        yield LIFTS[options["lift"]]


def _of_one_fit(summary: RunSummary) -> Iterator[str]:
    variances = ", ".join(f"{fold['prior_variance']:.3g}" for fold in summary["folds"][:10])
    yield f"Prior: {summary['prior']['name']}. Variance Â by fold: {variances}{_pooling(summary)}"
    if errors := _errors(summary):
        yield f"Estimated squared error: {errors}"


def _of_each_metric(summary: RunSummary) -> Iterator[str]:
    metrics = summary["metrics"]
    for name, own in list(metrics.items())[:MOST_METRICS]:
        facts = [counted(own["rows"], "row"), f"prior {own['prior']['name']}"]
        facts += ["joint"] * own["joint"]
        if errors := _errors(of_metric(summary, name), with_margin=True):
            facts.append(f"squared error {errors}")
        yield f"Metric {name!r:.80}: {'; '.join(facts)}"
    if len(metrics) > MOST_METRICS:
        yield f"And {len(metrics) - MOST_METRICS:,} more metrics."


def _errors(summary: RunSummary, with_margin: bool = False) -> str | None:
    raw, shrunk = (summary["risk"][method]["value"] for method in ("raw", "shrunk"))
    if raw is None or shrunk is None or voids_the_risk(summary["warnings"]):
        return None
    margin = f" ± {2 * (summary['risk']['shrunk']['se'] or 0):.2g}" * with_margin
    stated = f"{shrunk:.3g}{margin}" if shrunk >= 0 else "too small to measure"
    return f"{stated}, against {raw:.3g} raw"


def _pooling(summary: RunSummary) -> str:
    applied = summary["prior"]["applied_variances"]
    if applied is None or applied == [fold["prior_variance"] for fold in summary["folds"]]:
        return ""
    return f"; pooled to {applied[0]:.3g}"
