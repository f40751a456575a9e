"""The mean and the variance of a table's true effects, and the error of that mean.

With T = A + σ² and the shrinkage B = σ²/T, a row adds its own shrunken estimate to the mean, and
through its score r/T it moves all the prior means. Without covariates and groups, the formulas here
are those of a random-effects meta-analysis.
"""

from dataclasses import dataclass

import numpy as np

from ebdask.answers.totals.prior_error import BEND_Z
from ebdask.base.arrays import Additive, Floats
from ebdask.model.rebuild import Moments


@dataclass(frozen=True)
class PooledSums(Additive):
    """Over the rows, on the working scale. Means are measured from a centre near their own."""

    rows: float
    #: The posterior means, and the effects' expected squares with the prior taken as known.
    means: float
    squares: float
    prior_means: float
    prior_squares: float
    #: Σ 1/T, Σ A/T, Σ (A/T)² and Σ A²/T.
    precision: float
    reliability: float
    reliability_squares: float
    reliable_variance: float
    #: Over the noisy rows: their count, Σ 1/σ² and Σ 1/σ⁴.
    noisy: float
    own_precision: float
    own_precision_squares: float
    #: Their estimates less their posterior means, and the variance of that, Σ σ²·B.
    removed: float
    removed_variance: float

    @staticmethod
    def of(rows: Moments, centre: float, means: float, squares: float) -> "PooledSums":
        precision, prior_mean = _precision(rows), rows.prior_mean - centre
        reliability, noisy = rows.prior_variance * precision, rows.where(rows.is_noisy)
        own_precision = 1 / noisy.noise_variance
        return PooledSums(
            rows=len(rows),
            means=means,
            squares=squares,
            prior_means=prior_mean.sum(),
            prior_squares=float(prior_mean @ prior_mean),
            precision=precision.sum(),
            reliability=reliability.sum(),
            reliability_squares=reliability @ reliability,
            reliable_variance=reliability @ rows.prior_variance,
            noisy=len(noisy),
            own_precision=own_precision.sum(),
            own_precision_squares=float(own_precision @ own_precision),
            removed=np.sum(noisy.estimate - noisy.mean),
            removed_variance=noisy.noise_variance @ (1 - reliability[rows.is_noisy]),
        )

    @property
    def mean(self) -> float:
        return self.means / self.rows

    @property
    def variance(self) -> float:
        """τ². The last term is what REML adds for the mean's own error."""
        of_mean = self.reliability_squares / self.rows * self.variance_of_the_mean
        return max(self.squares / self.rows - self.mean**2, 0) + of_mean

    @property
    def variance_of_the_mean(self) -> float:
        """By the model, for independent rows. Without covariates it is 1/Σ(1/T)."""
        pull = self._pull
        of_covariates = max(self.prior_squares - self.prior_means**2 / self.rows, 0)
        of_residuals = (
            self.reliable_variance + 2 * pull * self.reliability + pull**2 * self.precision
        )
        return (of_covariates + of_residuals) / self.rows**2

    def robust_variance_of_the_mean(self, products: Floats) -> float:
        """By the sandwich formula, from the sums of products of the clusters' `influences`."""
        weights = np.array([-self.mean, 1, self._pull]) / self.rows
        return float(weights @ products @ weights)

    @property
    def bias(self) -> float:
        """Where effects go with the precision, the estimates' plain mean differs beyond chance."""
        unfitted = self.removed_variance - (self.rows - self.reliability) * self._pull
        by_chance = max(unfitted, 0.01 * self.removed_variance)
        return self.removed / self.rows if self.removed**2 > BEND_Z**2 * by_chance else 0.0

    @property
    def typical_noise(self) -> float:
        """Higgins and Thompson's (2002) σ²: (k − 1)·Σw/((Σw)² − Σw²), for w = 1/σ²."""
        if self.noisy < 2:
            return self.noisy and 1 / self.own_precision
        spread = self.own_precision - self.own_precision_squares / self.own_precision
        return (self.noisy - 1) / max(spread, 1e-15 * self.own_precision)

    @property
    def i_squared(self) -> float:
        is_known = self.variance > 0 and self.precision > 0
        return self.variance / (self.variance + self.typical_noise) if is_known else 0.0

    @property
    def _pull(self) -> float:
        """How far a unit of score moves the sum of the posterior means: ΣB/Σ(1/T)."""
        return (self.rows - self.reliability) / self.precision if self.precision else 0.0


def influences(rows: Moments, centre: float) -> Floats:
    """Down axis 0: a count of 1, the linearly shrunken estimate, and the score."""
    score = _precision(rows) * np.where(rows.has_data, rows.estimate - rows.prior_mean, 0)
    shrunk = rows.prior_mean - centre + rows.prior_variance * score
    return np.array([np.ones(len(rows)), shrunk, score])


def _precision(rows: Moments) -> Floats:
    total = rows.prior_variance + rows.noise_variance
    return np.asarray(np.divide(1, total, np.zeros(len(rows)), where=rows.has_data & (total > 0)))
