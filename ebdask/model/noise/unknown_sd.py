"""Z is a mean of `count` values with one unknown variance V. φ = 1/count.

Residuals have variance A + V·φ, so V shows in how their scatter falls as the count rises.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError
from ebdask.model.noise.dispersion import fit_dispersion
from ebdask.model.noise.gaussian import Gaussian
from ebdask.model.noise.inputs import InputColumns, read_counts
from ebdask.model.noise.protocol import Estimates
from ebdask.model.noise.standard_errors import read_estimates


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
        squares = (rows.estimate - mean) ** 2
        variance, error, *_ = fit_dispersion(squares, rows.dispersion).kept_positive()
        return self.with_parameters(variance=variance, relative_error=error / variance)

    def variance_function(self, mean: Floats | float) -> float:
        return self.parameters["variance"]

    def unshrunk(self, parsed: Estimates) -> Any:
        """One row does not show V."""
        return super().unshrunk(replace(parsed, dispersion=parsed.dispersion * np.nan))

    def inverse_sizes(self, rows: Estimates) -> Floats:
        return rows.dispersion

    def _variances(self, rows: Estimates) -> Floats:
        return rows.dispersion * self.parameters["variance"]


FAMILY = UnknownSd
