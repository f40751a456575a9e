"""A factor φ on all noise variances, from how the scatter grows with the stated variance.

Residuals have variance A + φσ². That tells φ from A only as far as σ differs between rows, and only
if the spread of the true effects does not itself follow σ.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from ebdask.base.arrays import Floats

#: The search for A/φ spans this factor beyond the least and the greatest σ².
SEARCH_MARGIN = 1e4


class FittedDispersion(NamedTuple):
    factor: float
    error: float
    #: The σ² whose total variance the rows fix best. If φ is too high by δ, A is too low by δ·this.
    pivot: float
    #: The variance of a standardised square, which is 2 under normal tails.
    kurtosis: float = 2.0

    def kept_positive(self) -> "FittedDispersion":
        """With the posterior mean under a flat prior on φ > 0, which is never 0."""
        z = self.factor / self.error
        rise = self.error * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / ndtr(z)
        return self._replace(factor=float(self.factor + rise))


def fit_dispersion(squares: Floats, variances: Floats) -> FittedDispersion:
    """By Gaussian maximum likelihood, with a standard error that holds for any tails."""
    if (unit := float(squares.mean())) == 0:
        return FittedDispersion(1e-100, 1e-100, 0.0)
    squares = squares / unit

    def deviance(log_ratio: float) -> float:
        shape = np.exp(log_ratio) + variances
        return float(np.log(shape).mean() + np.log(np.mean(squares / shape)))

    bounds = np.log([variances.min() / SEARCH_MARGIN, variances.max() * SEARCH_MARGIN])
    shape = np.exp(minimize_scalar(deviance, bounds=bounds).x) + variances
    factor = float(np.mean(squares / shape))
    # φ is the slope of a regression of the squares on σ², with weights 1/(A + φσ²)².
    total = factor * shape
    pivot = float(np.average(variances, weights=(total.min() / total) ** 2))
    centred = (variances - pivot) / total
    kurtosis = max(float(np.mean((squares / total - 1) ** 2)), 2)
    error = np.sqrt(kurtosis / max(centred @ centred, 1e-300))
    # Noise cannot account for more than all of the scatter.
    error = min(error, np.mean(squares / variances) / 2)
    return FittedDispersion(unit * factor, unit * float(error), pivot, kurtosis)
