"""Moderated variances (Smyth, 2004): an s² from few values borrows from the other rows'."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln

from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError

#: The range of d₀: from almost no pooling to almost complete pooling.
LEAST_DEGREES, MOST_DEGREES = 0.5, 1000
#: Stands for a d₀ without bound.
CERTAIN = 1e12


class VariancePrior(NamedTuple):
    """σ² is a scaled inverse chi-squared with d₀ `degrees`, about `scale`·n^−`trend` at size n."""

    degrees: float
    scale: float
    #: 1 for means of n like values, and 0 if the size says nothing about the variance.
    trend: float

    def moderated(self, square: Floats, degrees: Floats, size: Floats) -> Floats:
        """(d₀s₀² + ds²)/(d₀ + d)."""
        with np.errstate(all="ignore"):
            pooled = self.degrees / (self.degrees + degrees)
            expected = np.where(pooled > 0, pooled * self.scale * size**-self.trend, 0)
            return expected + np.where(degrees > 0, (1 - pooled) * square, 0)


def fit_variance_prior(
    square: Floats, degrees: Floats, size: Floats, degrees_are_stated: bool
) -> VariancePrior:
    """By maximum likelihood, under which s²/s₀² ~ F(d, d₀)."""
    if not degrees_are_stated:
        stated = (square * size)[np.isfinite(square)]
        if len(stated) and np.ptp(stated) < 1e-12 * stated.max():
            return VariancePrior(CERTAIN, float(stated[0]), 1)  # One sd for all rows is known.
    informative = (degrees > 0) & np.isfinite(square)
    if not np.any(square[informative] > 0):
        raise InputError(
            "No row has both degrees of freedom and a positive standard error, so the noise is "
            "unknown. Leave 'df' out."
            if degrees_are_stated
            else "No row has a count above 1 and a positive sd, so the noise is unknown. "
            "Give 'sd' as one number, or give 'se'."
        )
    informative &= np.isfinite(degrees)
    if not np.any(square[informative] > 0):
        return VariancePrior(LEAST_DEGREES, float(np.nanmedian(square[square > 0])), 0)
    square, degrees, size = square[informative], degrees[informative], size[informative]
    prior = _likeliest(square, degrees, size)
    if degrees_are_stated and _is_too_steady(square * size**prior.trend, degrees):
        return prior._replace(degrees=LEAST_DEGREES)
    return prior


def _likeliest(square: Floats, degrees: Floats, size: Floats) -> VariancePrior:
    """A standard normal penalty keeps the trend at 1 where the sizes do not settle it."""
    log_size, typical_size = np.log(size / np.median(size)), float(np.median(size))
    unit = float(np.median(square[square > 0]))
    squares, (distinct, counts) = degrees * square / unit, np.unique(degrees, return_counts=True)

    def loss(point: Floats) -> float:
        prior_degrees, log_prior_squares = np.exp(point[0]), point[:2].sum() - point[2] * log_size
        prior_squares = np.exp(log_prior_squares)
        # Written so that nothing large cancels when d is huge.
        own = np.log1p(prior_squares / np.where(squares > 0, squares, np.inf))
        own = degrees @ np.where(squares > 0, own, log_prior_squares)
        shared = prior_degrees * np.log1p(squares / prior_squares).sum()
        constant = counts @ betaln(distinct / 2, prior_degrees / 2)
        return float(constant + (own + shared + (point[2] - 1) ** 2) / 2) / len(squares)

    bounds = [(np.log(LEAST_DEGREES), np.log(MOST_DEGREES)), (-8, 8), (-1, 3)]
    limits = {"ftol": 1e-13, "gtol": 1e-7}
    best = minimize(loss, [np.log(5), 0, 1], jac="3-point", bounds=bounds, options=limits).x
    scale = unit * np.exp(best[1]) * typical_size ** best[2]
    return VariancePrior(float(np.exp(best[0])), float(scale), float(best[2]))


def _is_too_steady(square: Floats, degrees: Floats) -> bool:
    """Whether the s² differ far less than separate estimates would, even of one σ².

    They are then pooled or moderated already, and to pool them again would count that twice.
    """
    scatter = np.mean(degrees / 2 * (square / np.average(square, weights=degrees) - 1) ** 2)
    # Each term has mean 1 and variance 2 + 12/d. Its log is nearer to normal.
    error = np.sqrt(np.mean(2 + 12 / degrees) / len(square))
    return bool(square.min() > 0 and scatter < min(np.exp(-3 * error), 0.8))
