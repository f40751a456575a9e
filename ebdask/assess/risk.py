"""Unbiased estimates of each method's mean squared error, as mergeable sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.noise.protocol import EXACT, OK
from ebdask.numerics.outliers import bulk_radius, is_gross
from ebdask.posterior.update import Posterior
from ebdask.priors.residual_summary import ResidualSummary
from ebdask.rows import Observed
from ebdask.summary import RiskEstimate

METHODS = ("raw", "grand_mean", "regression", "shrunk")


@dataclass(frozen=True)
class GrandMean:
    """The rule without covariates: shrink toward one mean, by SURE."""

    mean: float
    prior_variance: float
    bulk_radius: float

    @staticmethod
    def fit(rows: Observed) -> "GrandMean":
        mean = float(rows.estimate.mean())
        deviation = rows.estimate - mean
        pooled = ResidualSummary.of(deviation, rows.noise_variance, 0 * rows.fold).quadrature()
        return GrandMean(mean, pooled.minimise(pooled.sure), bulk_radius(deviation))

    def shrinkage(self, rows: Observed) -> Floats:
        gross = is_gross(replace(rows, prior_mean=np.array(self.mean)), self.bulk_radius)
        return ~gross * rows.noise_variance / (rows.noise_variance + self.prior_variance)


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

    def estimates(self, degrees_of_freedom: float) -> dict[str, RiskEstimate]:
        """Degrees of freedom spent in sample add to the final rule's risk, as in Mallows' Cp."""
        if self.rows == 0:
            return {method: RiskEstimate(value=None, se=None) for method in METHODS}
        values = self.totals / self.rows
        values[-1] += 2 * min(degrees_of_freedom, self.rows) * self.shrunk_noise / self.rows**2
        errors = np.sqrt(self.variances.clip(0).sum(axis=0)) / self.rows
        found = zip(METHODS, values.tolist(), errors.tolist(), strict=True)
        return {method: RiskEstimate(value=value, se=error) for method, value, error in found}


def risk_sums(rows: Observed, posterior: Posterior, grand: GrandMean, leverage: float) -> RiskSums:
    """Stein's (1981) estimate σ²(1 + 2g′) + g², for a rule that moves the estimate by g."""
    noisy = np.flatnonzero(rows.status == OK)
    exact_misses = rows.residual[rows.status == EXACT]
    mean, variance, rows = posterior.mean[noisy], posterior.variance[noisy], rows.take(noisy)
    noise, expected_noise, posterior_slope = rows.noise.risk_terms(rows, mean, variance)
    toward_grand = grand.shrinkage(rows)
    # Each method's g and g′.
    moves: list[tuple[Floats | float, Floats | float]] = [
        (0.0, 0.0),
        (-toward_grand * (rows.estimate - grand.mean), -toward_grand),
        (-rows.residual, leverage - 1),
        (mean - rows.estimate, posterior_slope - 1),
    ]
    totals = np.array([np.sum(noise * (1 + 2 * slope) + move**2) for move, slope in moves])
    totals[METHODS.index("regression")] += exact_misses @ exact_misses
    # The first part comes from the noise alone. The second, from the rule's bias, is estimated.
    variances = [
        [2 * np.sum((expected_noise * (1 + 2 * slope)) ** 2) for _, slope in moves],
        [4 * expected_noise @ (move**2 - expected_noise * slope**2) for move, slope in moves],
    ]
    shrunk_noise = float(noise @ (1 - posterior_slope).clip(0))
    return RiskSums(len(rows) + len(exact_misses), totals, np.array(variances), shrunk_noise)


def verdict(risk: dict[str, RiskEstimate]) -> str:
    """What shrinkage gained, in plain words.

    A gain is claimed from 2 standard errors. It is stated as a multiple of the data only if the
    risk is 3 standard errors above 0, since that multiple divides by it.
    """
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
