"""How far the true total of chosen rows may lie from the sum of their posterior means.

Each row has its own posterior error, but all rows also share the errors of the fitted prior: in the
level of the prior means, in their slope, and in the prior variance. For each such parameter θ, the
total moves by Σ ∂δ/∂θ over the chosen rows, and all rows' scores show how far off θ may be.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.arrays import Floats, Mask
from ebdask.noise.scales import Scale

#: Gauss-Hermite points, in standard deviations, and weights: exact for polynomials of degree 5.
POINTS, WEIGHTS = np.array([[-(3**0.5)], [0], [3**0.5]]), np.array([1, 4, 1]) / 6


class Posteriors(NamedTuple):
    """Columns of the output, on the working scale."""

    prior_mean: Floats
    prior_variance: Floats
    shrinkage: Floats
    posterior_mean: Floats
    posterior_sd: Floats

    def where(self, mask: Mask) -> "Posteriors":
        return Posteriors(*(values[mask] for values in self))

    def reported(self, scale: Scale) -> tuple[Floats, Floats, Floats]:
        """In the estimates' own units: the mean, the sd, and their slope in the working scale."""
        values = scale.reported(self.posterior_mean + POINTS * self.posterior_sd)
        mean = WEIGHTS @ values
        sd = np.sqrt(WEIGHTS @ (values - mean) ** 2)
        return mean, sd, sd / np.maximum(self.posterior_sd, 1e-300)


@dataclass(frozen=True)
class TotalSums:
    """The parameters are a shift of the prior means, a factor on them, and log A."""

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
    def of(noisy: Posteriors, chosen: Posteriors, scale: Scale, centre: float) -> "TotalSums":
        noisy = noisy.where(noisy.prior_variance > 0)
        mean, variance, kept, shrunk, sd = noisy
        move, design = (shrunk - mean) / variance, np.array([np.ones(len(mean)), mean - centre])
        score = [*design @ move, np.sum(move * (shrunk - mean) + sd**2 / variance - 1) / 2]
        information = np.zeros((3, 3))
        information[:2, :2] = design * (1 - kept) / variance @ design.T
        information[2, 2] = np.sum((1 - kept) ** 2) / 2

        expected, reported_sd, slope = chosen.reported(scale)
        mean, _, kept, shrunk, _ = chosen
        pulls = slope * kept * np.array([np.ones(len(mean)), mean - centre, shrunk - mean])
        shape = np.sum(pulls[2] ** 2 / np.maximum(1 - kept, 0.01))
        totals = expected.sum(), reported_sd @ reported_sd, shape
        return TotalSums(np.array(score), information, pulls.sum(axis=1), *map(float, totals))

    @staticmethod
    def merge(parts: Sequence["TotalSums"]) -> "TotalSums":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return TotalSums(*(np.sum(values, axis=0) for values in columns))

    def shared_variance(self, is_normal: bool, design_effect: float) -> float:
        """The squared error that the scores point to, plus the variance of that estimate."""
        used = slice(None) if is_normal else slice(2)
        score, information = self.score[used], self.information[used, used]
        unit = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
        inverse = np.linalg.pinv(information / np.outer(unit, unit), 1e-9)
        gain = inverse @ (self.sensitivity[used] / unit) / unit
        sampling = design_effect * float(gain @ self.sensitivity[used])
        return float(gain @ score) ** 2 + sampling + (0 if is_normal else self.shape_variance)
