"""A run in plain sentences: its findings, whether to trust them, and then the details."""

from collections.abc import Iterator

from ebdask.base.summary import RunSummary, has_several_metrics, of_metric, voids_the_risk
from ebdask.checks.exhibits import Exhibits
from ebdask.report.explained import describe_pooled
from ebdask.report.findings import Findings, headline_of_metrics

MOST_METRICS = 20
LIFTS = {
    "absolute": "Lifts are absolute: arm less control. Option 'lift' can make them relative.",
    "relative": "Lifts are relative: 0.01 is 1% of the control.",
}


def describe(summary: RunSummary, exhibits: Exhibits) -> str:
    """Only a run that was written has findings among its exhibits."""
    statuses = [f"{n:,} {name}" for name, n in summary["rows_by_status"].items() if n]
    lines = [
        *(_of_metrics if has_several_metrics(summary) else _of_one_fit)(summary, exhibits),
        *(f"Warning [{warning['code']}]: {warning['message']}" for warning in summary["warnings"]),
        f"\nRows: {summary['rows']:,}" + (f" ({', '.join(statuses)})" if len(statuses) > 1 else ""),
        *_legend(summary),
        *(f"Note: {note}" for note in summary["notes"]),
    ]
    return "\n".join(lines)


def _of_one_fit(summary: RunSummary, exhibits: Exhibits) -> Iterator[str]:
    for found in exhibits.get("findings", {}).values():
        yield Findings(summary, found, exhibits).headline
    if (pooled := exhibits.get("pooled")) and not voids_the_risk(summary["warnings"]):
        yield describe_pooled(pooled[:3], summary)
    yield summary["verdict"]


def _of_metrics(summary: RunSummary, exhibits: Exhibits) -> Iterator[str]:
    metrics, found = summary["metrics"], exhibits.get("findings", {})
    findings = {n: Findings(of_metric(summary, n), own, exhibits) for n, own in found.items()}
    if findings:
        yield headline_of_metrics(summary, list(findings.values()))
    yield summary["verdict"]
    for name, own in list(metrics.items())[:MOST_METRICS]:
        sentences = [findings[name].headline] if name in findings else []
        sentences += [own["verdict"], *["It borrows from other metrics."] * own["joint"]]
        yield f"  Metric {name!r:.80}: {' '.join(sentences)}"
    if len(metrics) > MOST_METRICS:
        yield f"  The report has {len(metrics) - MOST_METRICS:,} more metrics."


def _legend(summary: RunSummary) -> Iterator[str]:
    options = summary["options"]
    if summary["rows_by_status"].get("prior_only"):
        yield "A prior_only row lacks a usable estimate or noise, so other rows predict it."
    if options.get("control_arm") or options.get("control"):
        yield LIFTS[options["lift"]]
