"""What shrinkage gained, in one sentence that claims no more than the run has shown."""

from collections.abc import Mapping, Sequence

from ebdask.summary import MetricSummary, RiskEstimate, RunWarning, voids_the_risk

UNJUDGED = "The gain cannot be judged until the first warning is dealt with."
UNCLEAR = "These rows are too few or too noisy to tell how much shrinkage helped."
UNSHRUNK = "It has no fit, so its estimates are kept as they are."
#: The gain rests on the covariates if they cut the error without them by this share.
COVARIATES_GAIN = 0.05


def verdict(
    risk: dict[str, RiskEstimate], warnings: Sequence[RunWarning] = (), covariate: str | None = None
) -> str:
    """A gain is claimed from 2 standard errors. `covariate` is the one that matters most.

    It is stated as a multiple of the data only if the risk is 3 standard errors above 0, since that
    multiple divides by it.
    """
    if voids_the_risk(warnings):
        return UNJUDGED
    raw, shrunk, error = risk["raw"]["value"], risk["shrunk"]["value"], risk["shrunk"]["se"]
    if not raw or shrunk is None or error is None:
        return "No estimate has any noise to remove."
    if raw - shrunk < 2 * error:
        if error < 0.01 * raw:
            return "Shrinkage changes little: the estimates are precise next to their spread."
        return UNCLEAR
    assumption = ""
    if covariate and shrunk < (1 - COVARIATES_GAIN) * (risk["grand_mean"]["value"] or 0):
        assumption = (
            f", assuming that {covariate!r:.60} was not measured on the same users or samples"
        )
    if shrunk < 3 * error:
        least = 1 - (max(shrunk, 0) + 2 * error) / raw
        if least <= 0 or error > raw / 4 or shrunk < -2 * error:
            return UNCLEAR
        claim = f"At least {min(least, 0.99):.0%} less error{assumption}"
        return f"{claim}; too noisy to tell how much more."
    gain = 1 - shrunk / raw
    digits = 0 if 0.02 < gain < 0.99 else 1
    return (
        f"{gain:.{digits}%} less error than the raw estimates (± {2 * error / raw:.1%})"
        f"{assumption}{':' if assumption else ','} "
        f"as much as {raw / shrunk:.{1 if gain > 0.1 else 2}f} times the data."
    )


def clear_gain(metric: MetricSummary) -> float | None:
    """The share of the raw error that is gone, if a verdict would state it."""
    raw, shrunk = metric["risk"]["raw"]["value"], metric["risk"]["shrunk"]
    value, error = shrunk["value"], shrunk["se"]
    if voids_the_risk(metric["warnings"]) or not raw or value is None or error is None:
        return None
    return 1 - value / raw if raw - value >= 2 * error and value >= 3 * error else None


def verdict_on_metrics(metrics: Mapping[str, MetricSummary]) -> str:
    gains = [gain for gain in map(clear_gain, metrics.values()) if gain is not None]
    if not gains:
        return f"None of the {len(metrics):,} metrics has a gain that can be stated as a figure."
    span = " to ".join(dict.fromkeys(f"{min(g, 0.99):.0%}" for g in (min(gains), max(gains))))
    which = "all" if len(gains) == len(metrics) else f"{len(gains):,} of"
    return f"{span} less error than the raw estimates, in {which} {len(metrics):,} metrics."
