"""How far the true total of chosen rows may lie from the sum of their posterior means.

Each row has its own posterior error, but all rows also share the errors of the fitted prior: in the
prior variance, and in the level and shape of the prior means. For each such parameter θ, the total
moves by Σ ∂δ/∂θ over the chosen rows, and all rows' scores show how far off θ may be.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Additive, Floats, Mask
from ebdask.model.noise.protocol import Noise
from ebdask.model.noise.scales import Scale
from ebdask.model.numerics.outliers import GROSS

#: Prior means fall into 24 bands. Their errors follow a line unless off it by 2 standard errors.
BANDS, BEND_Z = 24, 2.0
#: By Tweedie's formula, the total correction of n selected rows is a difference in their density,
#: which they fix to about this over √n of itself. Simulations gave the factor.
SELECTION_ERROR = 1.5


class Posteriors(NamedTuple):
    """Columns of the output, on the working scale."""

    estimate: Floats
    se: Floats
    prior_mean: Floats
    prior_variance: Floats
    shrinkage: Floats
    posterior_mean: Floats
    posterior_sd: Floats

    def where(self, mask: Mask) -> "Posteriors":
        return Posteriors(*(values[mask] for values in self))

    def with_implied_estimates(self) -> "Posteriors":
        """In place of a withheld count, the estimate that would give the same posterior mean."""
        moved = (self.posterior_mean - self.prior_mean) / np.maximum(1 - self.shrinkage, 1e-12)
        implied = np.where(np.isnan(self.estimate), self.prior_mean + moved, self.estimate)
        return self._replace(estimate=implied)


@dataclass(frozen=True)
class TotalSums(Additive):
    """The parameters are a shift of the prior means in each of their bands, and last log A."""

    #: Summed over all noisy rows. The parameters are orthogonal, so the information is diagonal.
    score: Floats
    information: Floats
    #: For the chosen rows: ∂total/∂θ, the expected total, and its variance if the prior is right.
    sensitivity: Floats
    expected: float
    variance: float
    #: What the shape of a flexible prior adds, since it is fitted to these same rows.
    shape_variance: float
    #: What the error of an estimated dispersion moves the total by, and what a selection adds.
    dispersion_error: float
    selection_variance: float

    @staticmethod
    def of(
        noisy: Posteriors, chosen: Posteriors, scale: Scale, edges: Floats, noise: Noise
    ) -> "TotalSums":
        """`edges` lie between the bands."""

        def by_parameter(mean: Floats, of_shift: Floats, of_variance: Floats) -> Floats:
            by_band = np.bincount(np.searchsorted(edges, mean), of_shift, BANDS)
            return np.append(by_band, of_variance.sum())

        residual, total = noisy.estimate - noisy.prior_mean, noisy.prior_variance + noisy.se**2
        weight, mean = (residual**2 < GROSS**2 * total) / total, noisy.prior_mean
        # A was fitted to these rows, so its own score is about 0.
        # Selected residuals do not average 0, and show no error in the prior means.
        score = by_parameter(mean, weight * residual * (not noise.is_selected), np.zeros(1))
        information = by_parameter(mean, weight, (weight * noisy.prior_variance) ** 2 / 2)

        *_, mean, _, kept, shrunk, sd = chosen
        expected, reported_sd = scale.reported_moments(shrunk, sd)
        by_shift = kept * reported_sd / np.maximum(sd, 1e-300)
        by_variance = by_shift * (shrunk - mean)
        shape = np.sum(by_variance**2 / np.maximum(1 - kept, 0.01))
        # For either correction, the error is a share of what is taken off each estimate.
        removed = (
            np.where(kept < 1, chosen.estimate - shrunk, 0) * reported_sd / np.maximum(sd, 1e-300)
        )
        of_dispersion = noise.relative_error * removed.sum() * (noise.inflation != 1)
        of_selection = SELECTION_ERROR**2 * (removed @ removed) * noise.is_selected
        totals = expected.sum(), reported_sd @ reported_sd, shape, of_dispersion, of_selection
        sensitivity = by_parameter(mean, by_shift, by_variance)
        return TotalSums(score, information, sensitivity, *map(float, totals))

    def shared_variance(self, is_normal: bool, design_effect: float) -> float:
        """The square of the error that the scores point to, plus that estimate's variance.

        The shifts are taken to lie on a line, unless they clearly bend where the chosen rows are.
        """
        each = np.eye(BANDS + 1)
        of_variance, bands = each[-1:] * is_normal, each[:-1]
        line = np.vander(np.linspace(-1, 1, BANDS), 2).T @ bands
        error, variance = self._error(np.vstack([of_variance, line]))
        bent_error, bent_variance = self._error(np.vstack([of_variance, bands]))
        if (bent_error - error) ** 2 > BEND_Z**2 * design_effect * abs(bent_variance - variance):
            error, variance = bent_error, max(variance, bent_variance)
        of_noise = design_effect * self.dispersion_error**2 + self.selection_variance
        of_shape = 0 if is_normal else self.shape_variance
        return error**2 + design_effect * variance + of_noise + of_shape

    def _error(self, directions: Floats) -> tuple[float, float]:
        """The change in the total from one step of Fisher scoring along these; its variance."""
        information = directions * self.information @ directions.T
        sensitivity = directions @ self.sensitivity
        unit = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
        gain = (
            np.linalg.pinv(information / np.outer(unit, unit), 1e-9) @ (sensitivity / unit) / unit
        )
        return float(gain @ directions @ self.score), float(gain @ sensitivity)
