"""Z is a mean of `count` values with one unknown variance V. φ = 1/count.

Residuals have variance A + V·φ, so V shows in how their scatter falls as the count rises.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError
from ebdask.model.noise.gaussian import Gaussian
from ebdask.model.noise.protocol import Estimates, InputColumns, read_counts
from ebdask.model.noise.standard_errors import read_estimates

#: The search for A/V spans this factor beyond the least and the greatest φ.
SEARCH_MARGIN = 1e4


class UnknownSd(Gaussian):
    stated = None

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        return read_estimates(columns), 1 / read_counts(columns, "count", "Counts"), []

    def fitted(self, sample: Estimates, given: frozenset[str]) -> "UnknownSd":
        if np.ptp(sample.dispersion) == 0:
            raise InputError(
                "With 'count' alone, the noise is found from how the scatter falls with the count, "
                "but all counts are equal. Give 'sd' too, as a column or one number."
            )
        return self

    def calibrated(self, rows: Estimates, mean: Floats | float) -> "UnknownSd":
        """V's posterior mean under a flat prior on V > 0, so that it is never 0."""
        squares = (rows.estimate - mean) ** 2
        unit = float(squares.mean())
        if unit == 0:
            return replace(self, parameters={"variance": 1e-100, "relative_error": 1})
        variance, error = _likeliest_variance(squares / unit, rows.dispersion)
        z = variance / error
        variance += error * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / ndtr(z)
        found = {"variance": float(unit * variance), "relative_error": float(error / variance)}
        return replace(self, parameters=found)

    @property
    def relative_error(self) -> float:
        return self.parameters["relative_error"]

    def variance_function(self, mean: Floats | float) -> float:
        return self.parameters["variance"]

    def unshrunk(self, parsed: Estimates) -> Any:
        """One row does not show V."""
        return super().unshrunk(replace(parsed, dispersion=parsed.dispersion * np.nan))

    def inverse_sizes(self, rows: Estimates) -> Floats:
        return rows.dispersion

    def _variances(self, rows: Estimates) -> Floats:
        return rows.dispersion * self.parameters["variance"]


def _likeliest_variance(squares: Floats, dispersion: Floats) -> tuple[float, float]:
    """V by Gaussian maximum likelihood, and a standard error that holds for any tails."""

    def deviance(log_ratio: float) -> float:
        shape = np.exp(log_ratio) + dispersion
        return float(np.log(shape).mean() + np.log(np.mean(squares / shape)))

    bounds = np.log([dispersion.min() / SEARCH_MARGIN, dispersion.max() * SEARCH_MARGIN])
    shape = np.exp(minimize_scalar(deviance, bounds=bounds).x) + dispersion
    variance = float(np.mean(squares / shape))
    # V is the slope of a regression of the squares on φ, with weights 1/(A + V·φ)².
    total = variance * shape
    centred = (dispersion - np.average(dispersion, weights=total**-2)) / total
    kurtosis = max(float(np.mean((squares / total - 1) ** 2)), 2)
    error = np.sqrt(kurtosis / max(centred @ centred, 1e-300))
    # Noise cannot account for more than all of the scatter.
    return variance, float(min(error, np.mean(squares / dispersion) / 2))


FAMILY = UnknownSd
