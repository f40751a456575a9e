"""Signs that the noise is not what the options say: of another size, or with counts withheld."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from ebdask.base.arrays import Floats
from ebdask.model.noise.dispersion import FittedDispersion, fit_dispersion
from ebdask.model.rows import Observed

#: A dispersion matters from this factor up or down. It must clear the second by so many errors.
LEAST_FACTOR, CLEAR_FACTOR, DISPERSION_Z = 1.8, 1.15, 3.0
LEAST_ROWS = 50
#: In log-likelihood, under normal tails.
CLEAR_MARGIN = 5.0
#: Small counts are lacking if so many rows are due just under the least count that is shown.
LEAST_DUE, MOST_WITHHELD = 10, 30


def find_dispersion(rows: Observed) -> FittedDispersion | None:
    """If the scatter grows with σ² much faster or slower than noise would make it."""
    if len(rows) < LEAST_ROWS:
        return None
    squares, variances = rows.noise.scatter(rows, rows.prior_mean)
    found = fit_dispersion(squares, variances)
    margin = DISPERSION_Z * found.error
    if found.factor < 1 / LEAST_FACTOR:
        # Near φ = 0 a few very noisy rows seem to fix it, so its error is taken at φ = 1.
        total = max(float(np.mean(squares - found.factor * variances)), 0) + variances
        centred = (variances - np.average(variances, weights=(total.min() / total) ** 2)) / total
        margin = max(
            margin, DISPERSION_Z * (found.kurtosis / float(centred @ centred + 1e-300)) ** 0.5
        )
        return found if found.factor + margin < 1 / CLEAR_FACTOR else None
    # Excess noise would be in every row. Large effects in some of the noisy ones leave the median.
    is_noisy = variances >= np.quantile(variances, 0.75)
    typical = np.median((squares / variances)[is_noisy]) / chdtri(1, 0.5)
    is_high = min(found.factor, typical) > LEAST_FACTOR and found.factor - margin > CLEAR_FACTOR
    return found if is_high and not _effects_fit_better(squares, variances, found) else None


def _effects_fit_better(squares: Floats, variances: Floats, found: FittedDispersion) -> bool:
    """Whether A·σᵖ + σ², with the noise as stated, is clearly likelier than A + φσ²."""
    unit = float(np.median(variances))
    squares, variances = squares / unit, variances / unit

    def least_loss(total: Callable[[Floats], Floats], start: list[float]) -> float:
        def loss(point: Floats) -> float:
            return float(np.mean(np.log(total(point)) + squares / total(point))) / 2

        return float(minimize(loss, start, bounds=[(-20, 40), (0, 2)]).fun) * len(squares)

    start, factor = float(np.log(np.median(squares) + 1e-6)), found.factor
    of_noise = least_loss(lambda p: np.exp(p[0]) + p[1] * factor * variances, [start, 1])
    of_effects = least_loss(lambda p: np.exp(p[0]) * variances ** p[1] + variances, [start, 0.5])
    return of_noise - of_effects > CLEAR_MARGIN * found.kurtosis / 2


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
