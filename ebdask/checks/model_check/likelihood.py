"""Signs that the noise is not what the options say: of another size, or with counts withheld."""

import numpy as np
from scipy.special import chdtri

from ebdask.model.noise.dispersion import FittedDispersion, fit_dispersion
from ebdask.model.rows import Observed

#: A dispersion matters from this factor up or down. It must clear the second by so many errors.
LEAST_FACTOR, CLEAR_FACTOR, DISPERSION_Z = 1.8, 1.15, 3.0
LEAST_ROWS = 50
#: Small counts are lacking if so many rows are due just under the least count that is shown.
LEAST_DUE, MOST_WITHHELD = 10, 30


def find_dispersion(rows: Observed) -> FittedDispersion | None:
    """If the scatter grows with σ² much faster or slower than noise would make it."""
    if len(rows) < LEAST_ROWS:
        return None
    unit = rows.noise.prior_unit(rows, rows.prior_mean)
    squares, variances = rows.residual**2 / unit, rows.noise_variance / unit
    found = fit_dispersion(squares, variances)
    margin = DISPERSION_Z * found.error
    if found.factor < 1 / LEAST_FACTOR and found.factor + margin < 1 / CLEAR_FACTOR:
        return found
    # Excess noise would be in every row. Large effects in some of the noisy ones leave the median.
    is_noisy = variances >= np.quantile(variances, 0.75)
    typical = np.median((squares / variances)[is_noisy]) / chdtri(1, 0.5)
    is_high = min(found.factor, typical) > LEAST_FACTOR and found.factor - margin > CLEAR_FACTOR
    return found if is_high else None


def find_least_count(rows: Observed) -> int | None:
    """The least positive count, if rows crowd at it and none is smaller.

    Under any prior, Poisson counts have P(k − 1) ≥ P(k)²/P(k + 1) · k/(k + 1): no sharp edge.
    """
    counts = rows.estimate / rows.dispersion
    counts = counts[counts > 0]
    if not len(counts) or not np.allclose(counts, counts.round(), rtol=1e-9):
        return None
    least = round(counts.min())
    first, second, third = (int(np.sum(counts.round() == least + step)) for step in range(3))
    due = first**2 / (second + 1) * least / (least + 1)
    return least if 3 <= least <= MOST_WITHHELD and third and min(due, first) >= LEAST_DUE else None
