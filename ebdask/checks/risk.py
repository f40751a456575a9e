"""Unbiased estimates of each method's mean squared error, as mergeable sums."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Additive, Floats
from ebdask.base.summary import RiskEstimate
from ebdask.model.noise.protocol import EXACT, OK
from ebdask.model.noise.scales import RELATIVE
from ebdask.model.posterior.update import PosteriorMixture, update
from ebdask.model.priors.normal import GrandMean
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed

METHODS = ("raw", "grand_mean", "regression", "shrunk")


@dataclass(frozen=True)
class RiskSums(Additive):
    rows: int
    #: By method: the sum of the rows' risk estimates, and two parts of its variance about the loss.
    totals: Floats
    variances: Floats
    #: Σ σ²·shrinkage, which prices each parameter that the prior took from these same rows.
    shrunk_noise: float
    #: By method: how far its total is off if all noise variances are off by one standard error.
    shared_errors: Floats
    #: The sums of the posterior variances: on the working scale, and as the risk is stated.
    posterior_variances: Floats

    @property
    def mean_shrinkage(self) -> float:
        """Weighted by σ². It is the gain that the prior expects, and is steady on few rows."""
        return self.shrunk_noise / raw if (raw := float(self.totals[0])) > 0 else 0.0

    @property
    def expected(self) -> float:
        """The risk that the model itself expects: the mean posterior variance."""
        return float(self.posterior_variances[1]) / max(self.rows, 1)

    def estimates(self, degrees_of_freedom: float) -> dict[str, RiskEstimate]:
        """Degrees of freedom spent in sample add to the final rule's risk, as in Mallows' Cp."""
        if self.rows == 0:
            return {method: RiskEstimate(value=None, se=None) for method in METHODS}
        values = self.totals / self.rows
        values[-1] += 2 * min(degrees_of_freedom, self.rows) * self.shrunk_noise / self.rows**2
        errors = np.sqrt(self.variances.clip(0).sum(axis=0) + self.shared_errors**2) / self.rows
        working, stated = self.posterior_variances
        factor = stated / working if working > 0 else 1.0
        found = zip(METHODS, (factor * values).tolist(), (factor * errors).tolist(), strict=True)
        return {method: RiskEstimate(value=value, se=error) for method, value, error in found}


def risk_sums(
    rows: Observed,
    posterior: PosteriorMixture,
    grand: GrandMean,
    prior: Prior,
    design_effects: Floats | None = None,
    is_relative: bool = False,
) -> RiskSums:
    """Stein's (1981) estimate σ²(1 + 2g′) + g², for a rule that moves the estimate by g.

    Where rows share noise, g′ is taken along the row's noise and what that implies for the others'.
    """
    # A withheld count has no such estimate, and its metric states no risk.
    is_noisy = (rows.status == OK) & (not rows.noise.withheld)
    noisy = slice(None) if is_noisy.all() else np.flatnonzero(is_noisy)
    inflation = 1.0 if design_effects is None else design_effects[noisy]
    exact_misses = rows.residual[rows.status == EXACT]
    mean, variance, rows = posterior.mean[noisy], posterior.variance[noisy], rows.take(noisy)
    family = rows.noise
    noise, expected_noise, scatter, derivative = family.risk_terms(rows, mean, variance)
    posterior_slope = family.stein_slope(
        rows, lambda at: update(at.adjusted(), prior).mean, derivative
    )
    toward_grand = grand.shrinkage(rows)
    grand_slope = family.stein_slope(rows, grand.shrunk, 1 - toward_grand)
    # Each method's g and g′.
    moves: list[tuple[Floats | float, Floats | float]] = [
        (0.0, 0.0),
        (-toward_grand * (rows.estimate - grand.mean), grand_slope - 1),
        (-rows.residual, prior.leverage - 1),
        (mean - rows.estimate, posterior_slope - 1),
    ]
    from_noise = np.array([np.sum(noise * (1 + 2 * slope)) for _, slope in moves])
    totals = from_noise + [np.sum(move**2) for move, _ in moves]
    totals[METHODS.index("regression")] += exact_misses @ exact_misses
    derivatives: list[Floats | float] = [0.0, -toward_grand, prior.leverage - 1, derivative - 1]
    biases = (g**2 - expected_noise * d**2 for (g, _), d in zip(moves, derivatives, strict=True))
    # The first part comes from the noise alone. The second, from the rule's bias, is estimated.
    variances = [
        [np.sum(inflation * scatter * (1 + 2 * slope) ** 2) for _, slope in moves],
        [4 * inflation * expected_noise @ squared_bias for squared_bias in biases],
    ]
    shrunk_noise = float(noise @ (1 - posterior_slope).clip(0))
    count, shared = len(rows) + len(exact_misses), family.relative_error * from_noise
    stated = RELATIVE.reported_moments(mean, np.sqrt(variance))[1] ** 2 if is_relative else variance
    both = np.array([variance.sum(), stated.sum()])
    return RiskSums(count, totals, np.array(variances), shrunk_noise, shared, both)
