"""Steadier variances from standard deviations of few values (Smyth, 2004)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from ebdask.arrays import Floats, stored
from ebdask.errors import InputError


@stored
@dataclass(frozen=True)
class Moderation:
    """A scaled inverse chi-squared prior for each row's variance."""

    degrees: float
    scale: float

    def variance_of_mean(self, squared_sd: Floats, count: Floats) -> Floats:
        with np.errstate(all="ignore"):
            own_degrees = np.maximum(count - 1, 0)
            squares = self.degrees * self.scale + np.where(count > 1, own_degrees * squared_sd, 0)
            degrees = self.degrees + own_degrees
            # The posterior mean, where it exists and is not on the verge of infinite.
            return squares / np.maximum(degrees - 2, degrees / 2) / count


def fit_moderation(squared_sd: Floats, count: Floats) -> Moderation:
    """The prior that makes the observed standard deviations likeliest."""
    stated = squared_sd[np.isfinite(squared_sd)]
    if len(stated) and stated.min() == stated.max() > 0:
        return Moderation(1e12, float(stated[0]))
    informative = (count > 1) & np.isfinite(squared_sd)
    if not np.any(squared_sd[informative] > 0):
        raise InputError(
            "No row has a count above 1 and a positive sd, so the noise is unknown. "
            "Give 'sd' as one number, or give 'se'."
        )
    unit = float(np.median(squared_sd[informative & (squared_sd > 0)]))
    degrees = count[informative] - 1
    squares = degrees * squared_sd[informative] / unit

    def loss(logs: Floats) -> float:
        prior_degrees, prior_squares = np.exp(logs[0]), np.exp(logs[0] + logs[1])
        total = (prior_degrees + degrees) / 2
        own = gammaln(total) - total * np.log(prior_squares + squares)
        shared = prior_degrees / 2 * np.log(prior_squares) - gammaln(prior_degrees / 2)
        return -float(own.mean() + shared)

    bounds = [(np.log(0.5), np.log(1000)), (-8, 8)]
    best = minimize(loss, [np.log(5), 0], method="Nelder-Mead", bounds=bounds).x
    return Moderation(float(np.exp(best[0])), unit * float(np.exp(best[1])))
