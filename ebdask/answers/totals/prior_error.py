"""What the errors of the fitted prior, which all rows share, add to the variance of a total.

The prior errs in its variance, and in the level and shape of its means. For each such parameter θ,
a total moves by Σ w·∂δ/∂θ over its rows, and all rows' scores show how far off θ may be.
"""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Additive, Floats, Integers
from ebdask.model.noise.protocol import Noise
from ebdask.model.numerics.outliers import GROSS
from ebdask.model.rebuild import Moments

#: Prior means fall into 24 bands. Their errors follow a line unless off it by 2 standard errors.
BANDS, BEND_Z = 24, 2.0
#: By Tweedie's formula, the total correction of n selected rows is a difference in their density,
#: which they fix to about this over √n of itself. Simulations gave the factor.
SELECTION_ERROR = 1.5
#: The least and the greatest prior mean, or nearly.
Span = tuple[float, float]


def _bands(rows: Moments, span: Span) -> Integers:
    place = (rows.prior_mean - span[0]) * (BANDS / (span[1] - span[0] or np.inf))
    return np.asarray(place.clip(0, BANDS - 1).astype(np.intp))


def sensitivities(rows: Moments, weight: Floats, code: Integers, totals: int, span: Span) -> Floats:
    """For each total: its derivative in each parameter, and three sums that `variance` needs."""
    by_shift = weight * rows.slope * rows.shrinkage
    by_variance = by_shift * (rows.mean - rows.prior_mean)
    cell = _bands(rows, span) * totals + code
    of_shape = by_variance**2 / np.maximum(1 - rows.shrinkage, 0.01)
    removed = np.where(rows.shrinkage < 1, weight * rows.slope * (rows.estimate - rows.mean), 0)
    others = (
        np.bincount(code, each, totals) for each in (by_variance, of_shape, removed, removed**2)
    )
    return np.vstack([np.bincount(cell, by_shift, BANDS * totals).reshape(BANDS, totals), *others])


@dataclass(frozen=True)
class PriorScores(Additive):
    """Over all noisy rows. The parameters are a shift of the prior means in each band, and log A.

    They are orthogonal, so the information is diagonal.
    """

    score: Floats
    information: Floats

    @staticmethod
    def of(rows: Moments, span: Span, noise: Noise) -> "PriorScores":
        rows = rows.where(rows.is_noisy)
        residual, total = rows.estimate - rows.prior_mean, rows.prior_variance + rows.noise_variance
        weight, band = (
            (residual**2 < GROSS**2 * total) / total,
            _bands(rows, span),
        )
        # A was fitted to these rows, so its own score is about 0.
        # Selected residuals do not average 0, and show no error in the prior means.
        score = np.bincount(band, weight * residual * (not noise.is_selected), BANDS)
        of_variance = np.sum((weight * rows.prior_variance) ** 2) / 2
        return PriorScores(
            np.append(score, 0), np.append(np.bincount(band, weight, BANDS), of_variance)
        )

    def variance(
        self, sums: Floats, noise: Noise, shape_share: Floats | None, design_effect: float
    ) -> Floats:
        """The square of the error that the scores point to, plus that estimate's variance.

        The shifts are taken to lie on a line, unless they clearly bend where a total's rows are.
        `shape_share` is None for a normal prior. A richer one's shape is fitted to these same rows,
        and its errors cancel over a whole group: so they count by the share that a total omits.
        """
        sensitivity, (of_shape, removed, removed_squares) = sums[: BANDS + 1], sums[BANDS + 1 :]
        each = np.eye(BANDS + 1)
        of_variance, bands = each[-1:] * (shape_share is None), each[:-1]
        line = np.vander(np.linspace(-1, 1, BANDS), 2).T @ bands
        error, variance = self._error(np.vstack([of_variance, line]), sensitivity)
        bent_error, bent_variance = self._error(np.vstack([of_variance, bands]), sensitivity)
        bends = (bent_error - error) ** 2 > BEND_Z**2 * design_effect * abs(
            bent_variance - variance
        )
        error = np.where(bends, bent_error, error)
        variance = np.where(bends, np.maximum(variance, bent_variance), variance)
        # The error of either correction is a share of what is taken off each estimate.
        of_dispersion = (noise.relative_error * removed * (noise.inflation != 1)) ** 2
        of_selection = SELECTION_ERROR**2 * removed_squares * noise.is_selected
        shared = design_effect * (variance + of_dispersion)
        of_shape = 0 if shape_share is None else shape_share * of_shape
        return np.asarray(error**2 + shared + of_selection + of_shape)

    def _error(self, directions: Floats, sensitivity: Floats) -> tuple[Floats, Floats]:
        """The change in each total from one step of Fisher scoring along these; its variance."""
        information = directions * self.information @ directions.T
        unit = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
        directions = directions / unit[:, None]
        inverse = np.linalg.pinv(information / np.outer(unit, unit), 1e-9)
        gain = directions.T @ inverse @ directions @ sensitivity
        return self.score @ gain, np.sum(gain * sensitivity, axis=0)
