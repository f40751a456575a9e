"""The chances that a table holds no effects at all, and that its overall level is only noise.

A fitted prior gives these no weight. Then whenever chance lifts the mean or inflates Â, the
luckiest rows would look sure of their signs.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ebdask.model.priors.mixture import Mixture, variance_standard_error
from ebdask.model.rows import Observed

#: Before the data. With 500 rows, noise then passes for signal in about one table in a thousand.
PRIOR_PROBABILITY = 0.1
#: "No effects" is an A of this many of Â's standard errors, so a precise row still keeps its sign.
NEGLIGIBLE_ERRORS = 0.25
#: Otherwise effects are of up to twice the median σ, in their mean and in their spread.
LARGEST_EFFECT = 2.0
#: A smaller chance moves no probability by more than half as much.
LEAST_PROBABILITY = 0.001
#: The sd, over σ, of a noise that all rows may share unseen, as genes share their samples.
SHARED_NOISE = 1 / 6


@dataclass(frozen=True)
class NoSignal:
    probability: float
    #: A, for the effects about the threshold in that case.
    variance: float


def fit_no_signal(
    rows: Observed, log_likelihood: float, threshold: float, design_effect: float = 1.0
) -> NoSignal | None:
    """By the Bayes factor of the fit with this likelihood, in Laplace's approximation."""
    least, most = rows.noise.space.support
    if not least < threshold < most:
        return None
    null = replace(rows, prior_mean=np.full(len(rows), threshold), log_spread=None)
    error, noise = variance_standard_error(null), null.noise_variance / null.spread
    gain = log_likelihood - Mixture.single(NEGLIGIBLE_ERRORS * error).log_likelihood(null)
    # The fit pays for its mean and its variance: each one's posterior width, over its prior's.
    largest = LARGEST_EFFECT * np.sqrt(np.median(noise))
    widths = np.array([np.sum(1 / noise) ** -0.5 / (2 * largest), error / largest**2])
    occam = np.log(np.minimum(np.sqrt(2 * np.pi * design_effect) * widths, 1)).sum()
    probability = float(expit(logit(PRIOR_PROBABILITY) - gain / design_effect - occam))
    if probability < LEAST_PROBABILITY:
        return None
    return NoSignal(probability, NEGLIGIBLE_ERRORS * error)


def level_variance(rows: Observed, prior_variance: float, threshold: float) -> float:
    """The mean squared error of the overall level c, which more rows do not reduce: P(noise)·c².

    At even odds c is real, with an sd of 2σ, or else noise that all rows share. Such noise takes
    its variance out of the rows' scatter, so any shortfall of that adds to `SHARED_NOISE`.
    """
    if np.isfinite(rows.noise.space.support).any():
        return 0.0
    weight = 1 / (prior_variance * rows.spread + rows.noise_variance)
    level = float(np.average(rows.prior_mean, weights=weight)) - threshold
    square = (level / np.average(np.sqrt(rows.noise_variance), weights=weight)) ** 2
    shortfall = 1 - np.mean(rows.residual**2 / rows.noise_variance) - np.sqrt(2 / len(rows))
    shared, real = SHARED_NOISE**2 + max(shortfall, 0), LARGEST_EFFECT**2
    return float(level**2 * expit((np.log(real / shared) - square * (1 / shared - 1 / real)) / 2))
