"""How far the true total of chosen rows may lie from the sum of their posterior means.

Each row has its own posterior error, but all rows also share the errors of the fitted prior: in the
prior variance, and in the level and shape of the prior means. For each such parameter θ, the total
moves by Σ ∂δ/∂θ over the chosen rows, and all rows' scores show how far off θ may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ebdask.arrays import Floats, Mask
from ebdask.noise.scales import Scale

#: A bend counts from this many standard errors.
BEND_Z = 2.0


class Posteriors(NamedTuple):
    """Columns of the output, on the working scale."""

    prior_mean: Floats
    prior_variance: Floats
    shrinkage: Floats
    posterior_mean: Floats
    posterior_sd: Floats

    def where(self, mask: Mask) -> "Posteriors":
        return Posteriors(*(values[mask] for values in self))


@dataclass(frozen=True)
class TotalSums:
    """The parameters are log A, and the coefficients of a cubic added to the prior means."""

    #: Of all noisy rows.
    score: Floats
    information: Floats
    #: Of the chosen rows: ∂total/∂θ, the expected total, and its variance if the prior is right.
    sensitivity: Floats
    expected: float
    variance: float
    #: What the shape of a flexible prior adds, since it is fitted to these same rows.
    shape_variance: float

    @staticmethod
    def of(
        noisy: Posteriors, chosen: Posteriors, scale: Scale, centre: float, unit: float
    ) -> "TotalSums":
        """The cubic is in (m − centre)/unit."""

        def powers(mean: Floats) -> Floats:
            return np.vander((mean - centre) / unit, 4, increasing=True).T

        mean, variance, kept, shrunk, sd = noisy.where(noisy.prior_variance > 0)
        move, design = (shrunk - mean) / variance, powers(mean)
        score = [np.sum(move * (shrunk - mean) + sd**2 / variance - 1) / 2, *design @ move]
        information = block_diag(
            np.sum((1 - kept) ** 2) / 2, design * (1 - kept) / variance @ design.T
        )

        mean, _, kept, shrunk, sd = chosen
        expected, reported_sd = scale.reported_moments(shrunk, sd)
        slope = reported_sd / np.maximum(sd, 1e-300)
        pulls = slope * kept * np.vstack([shrunk - mean, powers(mean)])
        shape = np.sum(pulls[0] ** 2 / np.maximum(1 - kept, 0.01))
        totals = expected.sum(), reported_sd @ reported_sd, shape
        return TotalSums(np.array(score), information, pulls.sum(axis=1), *map(float, totals))

    @staticmethod
    def merge(parts: Sequence["TotalSums"]) -> "TotalSums":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return TotalSums(*(np.sum(values, axis=0) for values in columns))

    def shared_variance(self, is_normal: bool, design_effect: float) -> float:
        """The square of the error that the scores point to, plus that estimate's variance.

        A line in the prior means is always allowed for, and a bend only if it clearly shows.
        """
        first = 0 if is_normal else 1
        error, variance = self._error(slice(first, 3))
        bent_error, bent_variance = self._error(slice(first, None))
        if (bent_error - error) ** 2 > BEND_Z**2 * design_effect * (bent_variance - variance):
            error, variance = bent_error, bent_variance
        return error**2 + design_effect * variance + (0 if is_normal else self.shape_variance)

    def _error(self, used: slice) -> tuple[float, float]:
        """The change in the total from one step of Fisher scoring, and its variance."""
        information, sensitivity = self.information[used, used], self.sensitivity[used]
        unit = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
        gain = (
            np.linalg.pinv(information / np.outer(unit, unit), 1e-12) @ (sensitivity / unit) / unit
        )
        return float(gain @ self.score[used]), float(gain @ sensitivity)
