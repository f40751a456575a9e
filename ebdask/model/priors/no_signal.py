"""The chances that a table holds no effects at all, and that its overall level is only noise.

A fitted prior gives these no weight. Then whenever chance or shared noise lifts the mean, or
inflates Â, rows would look sure of their signs.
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
SHARED_NOISE = 1 / 8
#: A lack of scatter is limited evidence of it, since real effects may be alike too.
MOST_LOG_ODDS = 3.0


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
    narrow = Mixture.single(NEGLIGIBLE_ERRORS * error)
    # The fit pays for its mean and its variance: each one's posterior width, over its prior's.
    largest = LARGEST_EFFECT * np.sqrt(np.median(noise))
    widths = np.array([np.sum(1 / noise) ** -0.5 / (2 * largest), error / largest**2])
    occam = -np.log(np.minimum(np.sqrt(2 * np.pi * design_effect) * widths, 1))
    log_factor = (narrow.log_likelihood(null) - log_likelihood) / design_effect + occam.sum()
    if np.isinf([least, most]).all():  # Or there are no effects, and the rows share some noise.
        sd = np.sqrt(null.noise_variance)
        shifted = replace(null, prior_mean=threshold + sd * np.mean(null.residual / sd))
        gain = (narrow.log_likelihood(shifted) - log_likelihood) / design_effect
        shared = min(gain + occam[1], MOST_LOG_ODDS) + _level_is_noise(rows, threshold)[1]
        log_factor = np.logaddexp(log_factor, shared)
    probability = float(expit(logit(PRIOR_PROBABILITY) + log_factor))
    if probability < LEAST_PROBABILITY:
        return None
    return NoSignal(probability, NEGLIGIBLE_ERRORS * error)


def level_variance(rows: Observed, threshold: float) -> float:
    """The mean squared error of the overall level c, which more rows do not reduce: P(noise)·c²."""
    if np.isfinite(rows.noise.space.support).any():
        return 0.0
    level, log_odds = _level_is_noise(rows, threshold)
    return float(level**2 * np.median(rows.noise_variance) * expit(log_odds))


def _level_is_noise(rows: Observed, threshold: float) -> tuple[float, float]:
    """The median z, and the log odds that it is noise which all rows share, and not an effect.

    Such noise takes its variance out of the rows' scatter, so a shortfall raises its size and odds.
    """
    level = float(np.median((rows.prior_mean - threshold) / np.sqrt(rows.noise_variance)))
    shortfall, error = 1 - np.mean(rows.residual**2 / rows.noise_variance), np.sqrt(2 / len(rows))
    shared, real = SHARED_NOISE**2 + max(shortfall - error, 0), LARGEST_EFFECT**2
    log_odds = (np.log(real / shared) - level**2 * (1 / shared - 1 / real)) / 2
    return level, log_odds + np.clip(max(shortfall / error, 0) ** 2 / 2 - 1, 0, MOST_LOG_ODDS)
