"""Rows with their prior means: all that a prior, or a posterior, needs of them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaln

from ebdask.arrays import Columns, Floats, Integers
from ebdask.prepare.encoder import Rows

_EDGE = 1e-12


@dataclass(frozen=True)
class Observed(Columns):
    estimate: Floats
    #: σ². For a rate it is m(1−m)/trials at the prior mean m.
    variance: Floats
    mean: Floats
    fold: Integers
    status: Integers
    #: Only for rates, whose noise is binomial and whose priors are beta distributions.
    trials: Floats | None = None
    #: The log of a factor on the row's prior variance.
    log_spread: Floats | None = None
    #: A shift in the log-odds that the row's effect is not zero.
    tilt: Floats | None = None

    @staticmethod
    def of(rows: Rows, mean: Floats, is_rate: bool) -> "Observed":
        if not is_rate:
            return Observed(rows.estimate, rows.variance, mean, rows.fold, rows.status)
        variance = mean * (1 - mean) * rows.variance
        return Observed(rows.estimate, variance, mean, rows.fold, rows.status, 1 / rows.variance)

    @property
    def residual(self) -> Floats:
        return self.estimate - self.mean

    @property
    def spread(self) -> Floats | float:
        """What a prior's variances are multiplied by for each row."""
        unit = 1.0 if self.trials is None else self.mean * (1 - self.mean)
        return unit if self.log_spread is None else unit * np.exp(self.log_spread, dtype=np.float64)

    def log_marginal(self, centre: Floats, variance: Floats) -> Floats:
        """Each estimate's log-density, but for a constant, under a prior with these moments."""
        if self.trials is None:
            total = variance + self.variance
            return np.asarray(-0.5 * (np.log(total) + (self.estimate - centre) ** 2 / total))
        alpha, beta = beta_shapes(centre, variance)
        successes = self.estimate * self.trials
        failures = (1 - self.estimate) * self.trials
        return np.asarray(betaln(alpha + successes, beta + failures) - betaln(alpha, beta))

    def marginal_slopes(
        self, centre: Floats, variance: Floats, at: Floats
    ) -> tuple[Floats, Floats]:
        """The derivatives of `log_marginal`, whose value is `at`, in centre and log variance."""
        if self.trials is None:
            precision = 1 / (variance + self.variance)
            by_centre = (self.estimate - centre) * precision
            return by_centre, 0.5 * variance * (by_centre**2 - precision)
        step = 1e-4 * np.sqrt(self.variance)
        by_centre = (self.log_marginal(centre + step, variance) - at) / step
        return by_centre, (self.log_marginal(centre, variance * np.exp(1e-3)) - at) / 1e-3


def beta_shapes(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The beta distribution with these moments, or the nearest that is numerically safe."""
    mean = np.clip(mean, _EDGE, 1 - _EDGE)
    strength = 1 / np.clip(variance / (mean * (1 - mean)), 1e-9, 0.98) - 1
    return mean * strength, (1 - mean) * strength
