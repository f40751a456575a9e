"""The chance that a table holds no effects at all, as A/A tests do.

A fitted prior gives that case no weight. Then whenever chance lifts the mean or inflates Â, the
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
