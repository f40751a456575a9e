"""Whether σ shares the noise of its estimate, or is safe to learn from."""

import numpy as np

from ebdask.arrays import Floats
from ebdask.prepare.encoder import Rows

JUDGED_ROWS = 20_000


def tie_evidence(estimate: Floats, variance: Floats, numbers: Floats) -> str | None:
    """A clause saying how σ follows from the row's own estimate, if it clearly does."""
    noisy = np.flatnonzero(variance[:JUDGED_ROWS] > 0)
    estimate, variance = estimate[noisy], variance[noisy]
    if len(np.unique(variance)) < 8:
        return None
    if _are_whole(estimate**2 / variance):
        return "it equals the estimate over the root of a whole count, as for a Poisson rate"
    for whole in (1, 100, 1000):
        if estimate.min() > 0 and estimate.max() < whole:
            trials = estimate * (whole - estimate) / variance
            if _are_whole(trials) or _is_a_covariate(trials, 1 / variance, numbers[:, noisy]):
                return "it equals √(p(1−p)/n) at the row's own rate p"
    correlation = _rank_correlation(np.abs(estimate), variance)
    if correlation > 0.97 and len(estimate) >= 20:
        return f"its rank correlation with the estimate's size is {correlation:.2f}"
    return None


def noise_level(rows: Rows) -> Floats:
    """σ² or, given a count, just its reciprocal: a sample's sd shares the noise of its mean."""
    if rows.count is None:
        return rows.variance
    return 1 / np.where(rows.count > 0, rows.count, np.nan)


def _noise_is_informative(rows: Rows, is_rate: bool) -> bool:
    """Whether `noise_level` varies, and can serve as a covariate without giving estimates away."""
    rows = rows.head(JUDGED_ROWS)
    level = noise_level(rows)
    if not np.any(level > 0) or np.ptp(level[level > 0]) <= 1e-6 * level.max():
        return False
    if is_rate or rows.count is not None:
        return True
    if tie_evidence(rows.estimate, level, rows.numbers) or _may_be_tied(rows.estimate, level):
        return False
    # Where a covariate holds the sample size, all that σ could add is the sample's own sd.
    sizes = (abs(_rank_correlation(level[:2000], values[:2000])) for values in rows.numbers)
    return max(sizes, default=0) < 0.7


def log_noise(rows: Rows, typical: float) -> Floats:
    """The covariate itself. Exact rows, and rows without data, count as typical."""
    level = noise_level(rows)
    return np.log(np.where((level > 0) & np.isfinite(level), level / typical, 1))


def typical_noise(rows: Rows, is_rate: bool) -> float | None:
    """The centre for `log_noise`, or None if the noise should not be a covariate."""
    if not _noise_is_informative(rows, is_rate):
        return None
    level = noise_level(rows.head(JUDGED_ROWS))
    return float(np.median(level[level > 0]))


def _may_be_tied(estimate: Floats, variance: Floats) -> bool:
    """Whether σ rises with a positive, imprecise estimate, as it does for counts and amounts.

    Noise that raises such an estimate raises its σ too, and nothing in the table tells that apart
    from a real link between σ and the effect.
    """
    if estimate.min() < 0 or np.median(estimate**2 - 10**2 * variance) > 0:
        return False
    return _rank_correlation(estimate, variance) > max(0.2, 2.5 / np.sqrt(len(estimate)))


def _are_whole(values: Floats) -> bool:
    checkable = values[(values > 0.5) & (values < 1e9)]
    if len(checkable) < max(8, len(values) / 2):
        return False
    return bool(np.mean(np.abs(checkable - np.round(checkable)) < 0.02) > 0.8)


def _is_a_covariate(trials: Floats, precision: Floats, numbers: Floats) -> bool:
    """Whether the implied trials match a covariate far better than 1/σ² does."""
    for column in numbers[:50]:
        miss = 1 - _rank_correlation(trials, column)
        if miss < 0.005 and 1 - _rank_correlation(precision, column) > 5 * miss + 0.002:
            return len(trials) >= 30
    return False


def _rank_correlation(first: Floats, second: Floats) -> float:
    first, second = (ranks(values) - (len(values) - 1) / 2 for values in (first, second))
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) or 1))


def ranks(values: Floats) -> Floats:
    """From 0, with ties sharing their mean rank and missing values last."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts + 1) / 2)[place]
