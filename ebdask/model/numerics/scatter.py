"""Whether estimates scatter less about their prior means than their stated noise allows."""

from dataclasses import dataclass

import numpy as np

from ebdask.model.noise.protocol import StatedErrors
from ebdask.model.rows import Observed

#: Mean r²/σ² must be below this to matter, and this many standard errors below 1 (p = 0.0007).
LEAST_SCATTER, SCATTER_Z = 0.9, 3.2
#: The noisiest rows are tried in these shares. Three tries need a stricter test, and a σ that
#: ranks high may do so by its own error, which a wider margin allows for.
NOISIEST_SHARES, LEAST_BAND_SCATTER, BAND_Z = (0.5, 0.25, 0.1), 0.7, 3.5


@dataclass(frozen=True)
class LowScatter:
    #: The root mean square of r/σ, in this share of the rows: the noisiest.
    ratio: float
    share: float


def find_low_scatter(
    rows: Observed, stated: StatedErrors, fitted_degrees: int = 0
) -> LowScatter | None:
    """Noise alone gives mean r²/σ² = 1, and real differences only add to that."""
    order = np.argsort(-rows.noise_variance, kind="stable")
    squares = stated.normal_scores(rows, rows.prior_mean)[order] ** 2
    free = max(1 - fitted_degrees / len(rows), 1 / len(rows))
    if is_low(squares.mean() / free, free * len(rows), LEAST_SCATTER, SCATTER_Z):
        return LowScatter(float(np.sqrt(squares.mean() / free)), 1.0)
    for share in NOISIEST_SHARES:
        band = squares[: max(round(share * len(rows)), 1)] / free
        if is_low(band.mean(), free * len(band), LEAST_BAND_SCATTER, BAND_Z):
            return LowScatter(float(np.sqrt(band.mean())), share)
    return None


def is_low(mean: float, degrees: float, least: float, z: float) -> bool:
    """The cube root of a chi-squared mean is close to normal (Wilson and Hilferty, 1931)."""
    return bool(mean < least and np.cbrt(mean) < 1 - z * np.sqrt(2 / (9 * degrees)))
