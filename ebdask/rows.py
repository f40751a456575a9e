"""The rows as the statistics see them: before their prior means are known, and after."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebdask.arrays import Floats, Integers
from ebdask.noise.protocol import Estimates

#: A column with more levels than this is a random effect rather than a set of indicators.
FEW_LEVELS = 12


@dataclass(frozen=True)
class Rows(Estimates):
    """Estimates with their covariates."""

    fold: Integers
    #: From 0 to 9: a second split, for cross-validation inside the training folds.
    inner_part: Integers
    #: Numeric covariates by row of the array: standardised, float32, NaN where missing.
    numbers: Floats
    #: Level codes by row of the array, −1 for a level that the fit did not meet.
    codes: Integers
    #: For each column of many levels, the log of the number of rows in this row's level.
    level_sizes: Floats
    #: The covariates as they came, when a user's regressor is to see them.
    frame: pa.Table | None
    #: The row's turn to join a sample. Only sampled rows have one.
    priority: Floats | None

    def about(self, prior_mean: Floats) -> "Observed":
        measured = self.estimate, self.dispersion, self.ancillary, self.status, self.noise
        return Observed(*measured, self.fold, prior_mean)


@dataclass(frozen=True)
class Observed(Estimates):
    """Estimates with their prior means m: all that a prior, or a posterior, needs of them."""

    fold: Integers
    prior_mean: Floats
    #: The log of a factor on the row's prior variance, if that varies.
    log_spread: Floats | None = None
    #: A shift in the log-odds that the row's effect is not zero, if that varies.
    slab_log_odds: Floats | None = None

    @property
    def residual(self) -> Floats:
        return self.estimate - self.prior_mean

    @property
    def noise_variance(self) -> Floats:
        """σ² = φ·V(m)."""
        return self.noise.variance_function(self.prior_mean) * self.dispersion

    @property
    def spread(self) -> Floats | float:
        """What a prior's variances are multiplied by for each row: its unit, times any spread."""
        unit = self.noise.prior_unit(self.prior_mean)
        return unit if self.log_spread is None else unit * np.exp(self.log_spread, dtype=np.float64)
