"""Unbiased estimates of each method's mean squared error, as mergeable sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.arrays import Floats, stored
from ebdask.learn.target import bulk_reach
from ebdask.posterior.update import Posterior
from ebdask.prepare.block import EXACT, OK
from ebdask.priors.observed import Observed
from ebdask.priors.prior import GROSS
from ebdask.priors.summary import ResidualSummary

METHODS = ("raw", "grand_mean", "regression", "shrunk")


@stored
@dataclass(frozen=True)
class GrandMean:
    """The rule without covariates: shrink toward one mean, by SURE."""

    mean: float
    variance: float
    reach: float

    @staticmethod
    def fit(rows: Observed) -> "GrandMean":
        mean = float(rows.estimate.mean())
        nodes = ResidualSummary.of(rows.estimate - mean, rows.variance, 0 * rows.fold).nodes()
        reach = 1.0 if rows.trials is not None else bulk_reach(np.abs(rows.estimate - mean))
        return GrandMean(mean, nodes.minimise(nodes.sure), reach)


@dataclass(frozen=True)
class RiskSums:
    rows: int
    #: By method: the sum of the rows' risk estimates, and two parts of its variance about the loss.
    totals: Floats
    variances: Floats
    #: Σ σ²·shrinkage, which prices each parameter that the prior took from these same rows.
    shrunk_noise: float

    @staticmethod
    def merge(sums: Sequence["RiskSums"]) -> "RiskSums":
        return RiskSums(
            sum(s.rows for s in sums),
            np.sum([s.totals for s in sums], axis=0),
            np.sum([s.variances for s in sums], axis=0),
            sum(s.shrunk_noise for s in sums),
        )

    def estimates(self, parameters: float) -> dict[str, dict[str, float | None]]:
        """`parameters` counts the degrees of freedom that the final rule spent in sample."""
        if self.rows == 0:
            return {method: {"value": None, "se": None} for method in METHODS}
        values, errors = (
            self.totals / self.rows,
            np.sqrt(self.variances.clip(0).sum(axis=0)) / self.rows,
        )
        values[-1] += 2 * min(parameters, self.rows) * self.shrunk_noise / self.rows**2
        found = zip(METHODS, values.tolist(), errors.tolist(), strict=True)
        return {method: {"value": value, "se": error} for method, value, error in found}


def risk_sums(rows: Observed, posterior: Posterior, grand: GrandMean, leverage: float) -> RiskSums:
    """Stein's estimate σ²(1 + 2g′) + g², for a rule that moves the estimate by g."""
    noisy = np.flatnonzero(rows.status == OK)
    exact_misses = rows.residual[rows.status == EXACT]
    mean, variance, rows = posterior.mean[noisy], posterior.variance[noisy], rows.take(noisy)
    noise = expected_noise = rows.variance
    if rows.trials is not None:
        expected_noise = np.maximum(mean * (1 - mean) - variance, 1e-300) / rows.trials
        unbiased = rows.estimate * (1 - rows.estimate) / np.maximum(rows.trials - 1, 1e-9)
        noise = np.where(rows.trials >= 2, unbiased, expected_noise)
    # Tweedie's formula: the posterior mean's slope is the posterior variance over σ².
    slope = variance / expected_noise - 1
    distance = rows.estimate - grand.mean
    is_tame = distance**2 <= GROSS**2 * (grand.reach**2 + rows.variance)
    toward_grand = is_tame * rows.variance / (rows.variance + grand.variance)
    moves: list[tuple[Floats | float, Floats | float]] = [
        (0.0, 0.0),
        (-toward_grand * distance, -toward_grand),
        (-rows.residual, leverage - 1),
        (mean - rows.estimate, slope),
    ]
    totals = np.array([np.sum(noise * (1 + 2 * slope) + move**2) for move, slope in moves])
    totals[METHODS.index("regression")] += exact_misses @ exact_misses
    # The first part comes from the noise alone. The second, from the rule's bias, is estimated.
    variances = [
        [2 * np.sum((expected_noise * (1 + 2 * slope)) ** 2) for _, slope in moves],
        [4 * expected_noise @ (move**2 - expected_noise * slope**2) for move, slope in moves],
    ]
    shrunk_noise = float(noise @ (-slope).clip(0))
    return RiskSums(len(rows) + len(exact_misses), totals, np.array(variances), shrunk_noise)


def verdict(risk: dict[str, dict[str, float | None]]) -> str:
    """What shrinkage gained, in plain words."""
    raw, shrunk, error = risk["raw"]["value"], risk["shrunk"]["value"], risk["shrunk"]["se"]
    if not raw or shrunk is None or error is None:
        return "No estimate has any noise to remove."
    if raw - shrunk < 2 * error:
        if error < 0.01 * raw:
            return "Shrinkage changes little: the estimates are precise next to their spread."
        return "These rows are too few or too noisy to tell how much shrinkage helped."
    if shrunk < 3 * error:
        least = 1 - (max(shrunk, 0) + 2 * error) / raw
        if least <= 0 or error > raw / 4:
            return "These rows are too few or too noisy to tell how much shrinkage helped."
        return f"At least {min(least, 0.99):.0%} less error; too noisy to tell how much more."
    gain = 1 - shrunk / raw
    digits = 0 if 0.02 < gain < 0.99 else 1
    return (
        f"{gain:.{digits}%} less error than the raw estimates (± {2 * error / raw:.1%}), "
        f"as much as {raw / shrunk:.{1 if gain > 0.1 else 2}f} times the data."
    )
