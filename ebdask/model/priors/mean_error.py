"""How far the prior means can be trusted, judged by how well they predict out of fold.

A learner that finds a pattern in noise errs most where it departs most from the average. A constant
prior variance does not allow for that, and a selection would take just those rows. So the true mean
is taken to be c + β·(m − c), for a calibration slope β that is itself uncertain.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.rows import Observed

#: Before the data, β is 0 with this probability, and otherwise uniform from 0 to 1.
USELESS_PROBABILITY = 0.5
#: Each pair of rows meets twice, once in either's training set. That doubles the slope's variance.
SHARED_ROWS_FACTOR = 2.0
#: An error below this share of A moves no interval by over 0.5% on average.
NEGLIGIBLE_SHARE = 0.01


@dataclass(frozen=True)
class MeanError:
    centre: float
    #: β's posterior mean and variance.
    slope: float
    slope_variance: float

    def calibrated(self, prior_mean: Floats) -> tuple[Floats, Floats]:
        """The expected true mean, and the variance about it."""
        departure = prior_mean - self.centre
        return self.centre + self.slope * departure, self.slope_variance * departure**2


def fit_mean_error(
    rows: Observed, prior_variance: float, design_effect: float = 1.0
) -> MeanError | None:
    """None if the error is negligible next to A."""
    # Weights at one mean for all, or rates predicted to be near 0 would outweigh the rest.
    level = replace(rows, prior_mean=np.full(len(rows), rows.prior_mean.mean()), log_spread=None)
    effect_variance = prior_variance * float(np.mean(level.spread))
    weight = 1 / (effect_variance + level.noise_variance)
    centre = float(np.average(rows.prior_mean, weights=weight))
    departure = rows.prior_mean - centre
    information = float(weight @ departure**2)
    if not information > 1e-12:
        return None
    estimate = float(weight @ (departure * (rows.estimate - centre))) / information
    error = np.sqrt(SHARED_ROWS_FACTOR * design_effect / information)
    slope, variance = _slope_posterior(estimate, error)
    squared_error = ((1 - slope) ** 2 + variance) * information / weight.sum()
    if squared_error < NEGLIGIBLE_SHARE * effect_variance:
        return None
    return MeanError(centre, slope, variance)


def _slope_posterior(estimate: float, error: float) -> tuple[float, float]:
    nearest = float(np.clip(estimate, 0, 1))
    edges = np.linspace(max(nearest - 6 * error, 0), min(nearest + 6 * error, 1), 101)
    slopes = np.append(0, (edges[1:] + edges[:-1]) / 2)
    prior = np.append(USELESS_PROBABILITY, (1 - USELESS_PROBABILITY) * np.diff(edges))
    logs = -(((slopes - estimate) / error) ** 2) / 2
    mass = prior * np.exp(logs - logs.max()) + 1e-300
    mean = float(np.average(slopes, weights=mass))
    return mean, float(np.average((slopes - mean) ** 2, weights=mass))
