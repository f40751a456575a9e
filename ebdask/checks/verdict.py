"""What shrinkage gained, in one sentence that claims no more than the run has shown."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ebdask.base.summary import MetricSummary, RiskEstimate, RunWarning, voids_the_risk
from ebdask.model.noise.protocol import Noise

UNJUDGED = "The gain cannot be judged until the first warning is dealt with."
UNCLEAR = "These rows are too few or too noisy to tell how much shrinkage helped."
SEQUENTIAL = "Tests that stop on their results bias any estimate of the error, so none is stated."
SELECTED = (
    "The results allow for the selection. It biases any estimate of their error, so none is stated."
)
WITHHELD = "Withheld counts have no raw estimates to compare with, so no gain is stated."
OVERSTATED = (
    "No gain is stated: the noisiest estimates scatter less than the model expects, so their "
    "standard errors may be too large, which would inflate it."
)
UNSHRUNK = "It has no fit, so its estimates are kept as they are."
#: The gain rests on the covariates if they cut the error without them by this share.
COVARIATES_GAIN = 0.05
#: A risk this many standard errors, and this share of the raw error, below the model's is suspect.
SHORTFALL_Z, SHORTFALL_SHARE = 2.5, 0.1
#: A share of the raw error that is worth little.
SLIGHT_GAIN = 0.02
#: Rows are precise if they keep all but this share of their own estimates.
SLIGHT_SHRINKAGE = 0.15


def why_no_risk(noise: Noise, is_sequential: bool) -> str | None:
    """The verdict of a run whose risk has no unbiased estimate."""
    reasons = {SEQUENTIAL: is_sequential, SELECTED: noise.is_selected, WITHHELD: noise.withheld}
    return next((reason for reason, holds in reasons.items() if holds), None)


def verdict(
    risk: dict[str, RiskEstimate],
    warnings: Sequence[RunWarning] = (),
    covariate: str | None = None,
    mean_shrinkage: float = 1.0,
    expected_risk: float = 0.0,
) -> str:
    """`covariate` is the one that matters most. The posteriors' variances give `expected_risk`."""
    if voids_the_risk(warnings):
        return UNJUDGED
    raw, shrunk, error = risk["raw"]["value"], risk["shrunk"]["value"], risk["shrunk"]["se"]
    if not raw or shrunk is None or error is None:
        return "No estimate has any noise to remove."
    if (clear := clear_gain(risk)) is None:
        if shrunk - raw > max(2 * error, SLIGHT_GAIN * raw):
            return (
                f"Shrinkage did harm: {shrunk / raw - 1:.0%} more error than the raw estimates "
                f"(± {2 * error / raw:.1%}). The prior does not suit these rows."
            )
        if raw - shrunk < 2 * error < SLIGHT_GAIN * raw or mean_shrinkage < SLIGHT_SHRINKAGE:
            return "Shrinkage changes little: the estimates are precise next to their spread."
        return UNCLEAR
    if expected_risk - shrunk > max(SHORTFALL_Z * error, SHORTFALL_SHARE * raw):
        return OVERSTATED
    assumption, gain = "", clear.share
    if covariate and shrunk < (1 - COVARIATES_GAIN) * (risk["grand_mean"]["value"] or 0):
        assumption = (
            f" That figure holds assuming that {covariate!r:.60} was not measured on the same "
            "users or samples as the estimates."
        )
    if clear.is_least:
        return (
            f"The results have at least {gain:.0%} less error than the raw estimates. The rows are "
            f"too noisy to tell how much more.{assumption}"
        )
    digits = 0 if 0.02 < gain < 0.99 else 1
    return (
        f"The results have {gain:.{digits}%} less error than the raw estimates "
        f"(± {2 * error / raw:.1%}), as much as {raw / shrunk:.{1 if gain > 0.1 else 2}f} times "
        f"the data would give.{assumption}"
    )


class Gain(NamedTuple):
    """The share of the raw error that is gone."""

    share: float
    #: Whether it is only a lower bound.
    is_least: bool


def clear_gain(risk: dict[str, RiskEstimate]) -> Gain | None:
    """From 2 standard errors. It is only a bound unless the risk is 3 standard errors above 0."""
    raw, shrunk, error = risk["raw"]["value"], risk["shrunk"]["value"], risk["shrunk"]["se"]
    if not raw or shrunk is None or error is None or raw - shrunk < 2 * error:
        return None
    if shrunk >= 3 * error:
        return Gain(1 - shrunk / raw, is_least=False)
    least = 1 - (max(shrunk, 0) + 2 * error) / raw
    if least <= 0 or error > raw / 4 or shrunk < -2 * error:
        return None
    return Gain(min(least, 0.99), is_least=True)


def stated_gain(metric: MetricSummary) -> Gain | None:
    return None if metric["verdict"] == OVERSTATED else clear_gain(metric["risk"])


def verdict_on_metrics(metrics: Mapping[str, MetricSummary]) -> str:
    for metric in metrics.values():
        if metric["verdict"] in (SEQUENTIAL, SELECTED, WITHHELD):
            return metric["verdict"]
    sound = (metric for metric in metrics.values() if not voids_the_risk(metric["warnings"]))
    gains = [gain.share for metric in sound if (gain := stated_gain(metric))]
    if not gains:
        return (
            f"The rows do not show how much shrinkage helped any of the {len(metrics):,} metrics."
        )
    span = " to ".join(dict.fromkeys(f"{min(g, 0.99):.0%}" for g in (min(gains), max(gains))))
    which = "all" if len(gains) == len(metrics) else f"{len(gains):,} of"
    return (
        f"The results have {span} less error than the raw estimates, in {which} "
        f"{len(metrics):,} metrics."
    )
