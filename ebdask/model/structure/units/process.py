"""A unit's effects as a lasting level, an Ornstein-Uhlenbeck drift and each row's own term.

    Cov(effect s, effect t) = level + drift·exp(−|s − t|/memory) + own·[s is t]

The drift's precision matrix is tridiagonal. So all units are solved at once, in linear time.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from ebdask.base.arrays import Columns, Floats, Integers

#: Rows at one time have a drift correlated at 1 less this, which keeps its precision finite.
LEAST_DECAY = 1e-6


@dataclass(frozen=True)
class Series(Columns):
    """Rows sorted by unit and then by time. Units are numbered from 0 up."""

    unit: Integers
    time: Floats
    #: 0 where the noise variance is infinite, as it is for a row without data.
    residual: Floats
    noise: Floats


@dataclass(frozen=True)
class Process:
    level: float
    drift: float
    own: float
    memory: float
    #: The time that an estimate covers, if estimates overlap. Otherwise 0.
    window: float = 0.0

    @property
    def variance(self) -> float:
        return self.level + self.drift + self.own

    def scaled(self, factor: float) -> "Process":
        level, drift, own = (factor * part for part in (self.level, self.drift, self.own))
        return replace(self, level=level, drift=drift, own=own)

    def unshared(self) -> "Process":
        """With the same variance, all but none of which the rows of a unit have in common."""
        return replace(self, level=1e-9 * self.variance, drift=0.0, own=self.variance)


class LeftOut(NamedTuple):
    """Each effect's distribution, given all that its unit shows without the row's own noise."""

    mean: Floats
    variance: Floats
    #: The sum of the covariances of the row's posterior error with those of the unit's other rows.
    covariance_sums: Floats


class Smoother:
    """The posterior of level + drift, given all rows. The level enters by Woodbury's identity."""

    def __init__(self, rows: Series, process: Process) -> None:
        self.rows, self.process = rows, process
        weight = self._weight = 1 / (rows.noise + process.own)
        # Each row's term in the log of the determinant of the residuals' covariance.
        self._log_determinants = -np.log(weight, out=np.zeros(len(rows)), where=weight > 0)
        if process.drift:
            self._factorise()
        # What is left of a level of 1, once the drift has explained all that it can.
        self._left = 1 - self._solve(weight)
        self._level_precision = 1 / process.level + np.bincount(rows.unit, weight * self._left)
        self._mean = self._times_covariance(weight * rows.residual)

    @property
    def log_likelihoods(self) -> Floats:
        """By unit."""
        rows, levels = self.rows, self._level_precision * self.process.level
        squares = self._weight * rows.residual * (rows.residual - self._mean)
        return -(np.bincount(rows.unit, self._log_determinants + squares) + np.log(levels)) / 2

    def left_out(self) -> LeftOut:
        """Each posterior, divided by the row's own likelihood (as in de Jong, 1989)."""
        rows, weight, own = self.rows, self._weight, self.process.own
        variance = self._left**2 / self._level_precision[rows.unit] + self._drift_variance()
        rest, kept = 1 - weight * variance, 1 - own * weight
        mean = (self._mean - weight * variance * rows.residual) / rest
        sums = kept * (self._times_covariance(kept) - kept * variance)
        return LeftOut(mean, variance / rest + own, sums)

    def _factorise(self) -> None:
        rows, process = self.rows, self.process
        decay = np.nan_to_num(np.diff(rows.time) / process.memory, nan=np.inf).clip(LEAST_DECAY)
        correlation = np.exp(-decay) * (rows.unit[1:] == rows.unit[:-1])
        innovation = 1 - correlation**2
        self._beside = -correlation / (innovation * process.drift)
        linked = np.pad(-correlation * self._beside, 1)
        self._diagonal = self._weight + 1 / process.drift + linked[1:] + linked[:-1]
        self._factors = _factorised(self._diagonal, self._beside)
        self._log_determinants += np.log(
            self._factors[0] * process.drift * np.append(innovation, 1)
        )

    def _solve(self, values: Floats) -> Floats:
        """Times the drift's posterior covariance, if the level were known."""
        return dpttrs(*self._factors, values)[0] if self.process.drift else np.zeros(len(values))

    def _drift_variance(self) -> Floats | float:
        """That covariance's diagonal, from one pass forward and one back."""
        if not self.process.drift:
            return 0.0
        backward = _factorised(self._diagonal[::-1], self._beside[::-1])[0][::-1]
        return np.asarray(1 / (self._factors[0] + backward - self._diagonal))

    def _times_covariance(self, values: Floats) -> Floats:
        of_levels = np.bincount(self.rows.unit, values * self._left) / self._level_precision
        return np.asarray(self._solve(values) + self._left * of_levels[self.rows.unit])


def _factorised(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """As LDLᵀ. LAPACK's wrapper takes no empty array, even for a single row."""
    pivots, multipliers, _ = dpttrf(diagonal, beside if len(beside) else np.zeros(1))
    return pivots, multipliers
