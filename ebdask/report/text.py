"""A run in a few lines."""

from ebdask.summary import RunSummary, voids_the_risk


def describe(summary: RunSummary) -> str:
    statuses = [f"{n:,} {name}" for name, n in summary["rows_by_status"].items() if n]
    variances = ", ".join(f"{fold['prior_variance']:.3g}" for fold in summary["folds"][:10])
    raw, shrunk = (summary["risk"][method]["value"] for method in ("raw", "shrunk"))
    risk = []
    if raw is not None and shrunk is not None and not voids_the_risk(summary["warnings"]):
        stated = f"{shrunk:.3g}" if shrunk >= 0 else "too small to measure"
        risk = [f"Estimated squared error: {stated}, against {raw:.3g} raw"]
    lines = [
        f"Rows: {summary['rows']:,}" + (f" ({', '.join(statuses)})" if len(statuses) > 1 else ""),
        f"Prior: {summary['prior']['name']}. Â by fold: {variances}{_pooling(summary)}",
        *risk,
        summary["verdict"],
        *(f"Note: {note}" for note in summary["notes"]),
        *(f"Warning [{warning['code']}]: {warning['message']}" for warning in summary["warnings"]),
    ]
    return "\n".join(lines)


def _pooling(summary: RunSummary) -> str:
    applied = summary["prior"]["applied_variances"]
    if applied is None or applied == [fold["prior_variance"] for fold in summary["folds"]]:
        return ""
    return f"; pooled to {applied[0]:.3g}"
