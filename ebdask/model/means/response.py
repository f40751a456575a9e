"""A fold's estimates as a regression's response: standardised, and with their noise variances."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.calibration import calibrated_noise
from ebdask.model.noise.protocol import Noise
from ebdask.model.numerics.outliers import (
    TRAINING_OUTLIER,
    Fillers,
    bulk_radius,
    find_fillers,
    is_outlier,
)
from ebdask.model.numerics.weights import SCALING_ROWS
from ebdask.model.rows import Rows


@dataclass(frozen=True)
class Response:
    centre: float
    scale: float
    #: V(centre), by which a row's dispersion becomes its σ².
    variance_factor: float
    #: On the standard scale: the median σ², and the distance that nearly all rows stay within.
    typical_variance: float
    bulk_radius: float
    fillers: Fillers
    #: As these training rows show it. Models of formats 1 and 2 have None, and need none.
    noise: Noise | None

    def values(self, rows: Rows) -> Floats:
        return (rows.estimate - self.centre) / self.scale

    def noise_variances(self, rows: Rows) -> Floats:
        """σ² on the standard scale. An exact row counts as a typical one."""
        rows = self.noise.corrected(rows, self.centre) if self.noise else rows
        variance = rows.dispersion * (self.variance_factor / self.scale**2)
        return np.where((variance > 0) & np.isfinite(variance), variance, self.typical_variance)

    def weights(self, prior_variance: float, noise_variance: Floats) -> Floats:
        """1/(A + σ²), scaled so that a typical row weighs 1, as XGBoost's penalties assume."""
        return (prior_variance + self.typical_variance) / (prior_variance + noise_variance)

    def is_outlier(self, rows: Rows) -> Mask:
        values, variances = self.values(rows), self.noise_variances(rows)
        is_far = is_outlier(rows.noise, values, variances, self.bulk_radius, TRAINING_OUTLIER)
        return is_far | self.fillers.found_in(rows)

    def without_outliers(self, rows: Rows) -> Rows:
        return rows.where(~self.is_outlier(rows))

    def restore(self, values: Floats) -> Floats:
        return self.centre + self.scale * values.astype(np.float64)


def fit_response(rows: Rows) -> Response:
    """The scale is a root mean square, winsorised at the bulk radius, with the noise added."""
    rows, fillers = rows.head(SCALING_ROWS), find_fillers(rows)
    rows = rows.where(~fillers.found_in(rows))
    centre = rows.noise.space.typical_effect(rows)
    distance = np.abs(rows.estimate - centre)
    radius = bulk_radius(distance)
    near = rows.where(distance <= TRAINING_OUTLIER * radius)
    found = calibrated_noise(near, centre)
    factor = float(found.variance_function(centre))
    dispersion = found.corrected(rows, centre).dispersion
    noise = factor * float(np.median(dispersion[dispersion > 0])) if dispersion.any() else 0.0
    scale = float(np.sqrt(np.mean(np.minimum(distance, radius) ** 2) + noise)) or 1.0
    return Response(centre, scale, factor, noise / scale**2 or 1e-6, radius / scale, fillers, found)
