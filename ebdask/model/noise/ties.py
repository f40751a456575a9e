"""Whether σ is tied to its own estimate, or is safe to learn from.

A σ that was computed from Z shares its noise. As a covariate it would give Z away, and as a weight
it biases the fit.
"""

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import Estimates

#: Rows that are examined. They fix a rank correlation to within about 0.01.
EXAMINED_ROWS = 20_000
#: Fewer values than this can look whole, or ordered, by chance.
LEAST_VALUES = 8
#: A rank correlation of σ with |Z| above this leaves next to no room for Z's own noise.
TIED_CORRELATION = 0.97
#: A covariate this closely correlated with σ is taken to hold the sample size.
SIZE_CORRELATION = 0.7
#: Beyond this rank correlation, a level says enough about a lift's sign to distort its spread.
LEVEL_CORRELATION = 0.12


def describe_tie(rows: Estimates, numbers: Floats) -> str | None:
    """A clause saying how σ follows from the row's own estimate, if it clearly does."""
    noisy = np.flatnonzero(rows.dispersion[:EXAMINED_ROWS] > 0)
    estimate, variance = rows.estimate[noisy], rows.dispersion[noisy]
    # Selection ties |Z| to σ too, and is allowed for.
    if not rows.noise.stated or rows.noise.is_selected or len(np.unique(variance)) < LEAST_VALUES:
        return None
    if _are_whole(estimate**2 / variance):
        return "it equals the estimate over the root of a whole count, as for a Poisson rate"
    for whole in (1, 100, 1000):  # Shares, percent and per mille.
        if estimate.min() > 0 and estimate.max() < whole:
            trials = estimate * (whole - estimate) / variance
            if _are_whole(trials) or _is_a_covariate(trials, 1 / variance, numbers[:, noisy]):
                return "it equals √(p(1−p)/n) at the row's own rate p"
    if _falls_as_for_a_correlation(estimate, variance):
        return "it falls with 1 − r², as for a correlation r"
    correlation = rank_correlation(np.abs(estimate), variance)
    if correlation > TIED_CORRELATION and len(estimate) >= 20:
        return f"its rank correlation with the estimate's size is {correlation:.2f}"
    return None


def exact_tie(rows: Estimates) -> bool:
    """Whether σ all but follows a formula in the estimate, with no covariates to show a size."""
    return describe_tie(rows, np.empty((0, len(rows)))) is not None


def noise_covariate(rows: Estimates, typical: float) -> Floats:
    """The log of the noise level over `typical`. Exact rows, and those without data, get 0."""
    level = _noise_level(rows)
    return np.log(np.where((level > 0) & np.isfinite(level), level / typical, 1))


def for_spread(rows: Estimates) -> Estimates:
    """The rows, with the noise level that a prior's spread may follow."""
    if (level := rows.noise.spread_level(rows)) is None:
        return rows
    return Estimates(rows.estimate, level, [], rows.status, noise_of("gaussian"))


def level_follows_the_lift(rows: Estimates) -> bool:
    """A pooled level holds half of its lift, which matters where the controls differ little."""
    rows = rows.head(EXAMINED_ROWS)
    if not rows.noise.parameters.get("is_relative"):
        return False
    return abs(rank_correlation(for_spread(rows).dispersion, rows.estimate)) > LEVEL_CORRELATION


def typical_noise_if_safe(
    rows: Estimates, numbers: Floats, is_for_spread: bool = False
) -> float | None:
    """The median noise level, or None if that level is constant or unsafe as a covariate."""
    rows, numbers = rows.head(EXAMINED_ROWS), numbers[:, :EXAMINED_ROWS]
    level = _noise_level(rows)
    if not np.any(level > 0) or np.ptp(level[level > 0]) <= 1e-6 * level.max():
        return None
    if rows.noise.inverse_sizes(rows) is None:
        if describe_tie(rows, numbers) or _may_be_tied(rows.estimate, level):
            return None
        # Where a covariate holds the sample size, all that σ could add is the sample's own sd.
        # That could mislead a mean, but it does say how much the effects may vary.
        sizes = (abs(rank_correlation(level[:2000], values[:2000])) for values in numbers)
        if max(sizes, default=0) >= SIZE_CORRELATION and not is_for_spread:
            return None
    return float(np.median(level[level > 0]))


def _noise_level(rows: Estimates) -> Floats:
    """One over the sample size where that is known, and else σ²."""
    inverse_sizes = rows.noise.inverse_sizes(rows)
    return rows.dispersion if inverse_sizes is None else inverse_sizes


def _may_be_tied(estimate: Floats, variance: Floats) -> bool:
    """Whether σ rises with a positive estimate within 10σ of 0, as it does for counts and amounts.

    Noise that raises such an estimate raises its σ too, and nothing in the table tells that apart
    from a real link between σ and the effect. A correlation counts from 2.5 standard errors.
    """
    if estimate.min() < 0 or np.median(estimate**2 - 10**2 * variance) > 0:
        return False
    return rank_correlation(estimate, variance) > max(0.2, 2.5 / np.sqrt(len(estimate)))


def _falls_as_for_a_correlation(estimate: Floats, variance: Floats) -> bool:
    """σ² is (1 − r²)ᵖ/n, with p of 1 or 2. The fitted p must be 5 standard errors above 0."""
    if not 0.5 < np.abs(estimate).max() < 1 or np.ptp(np.abs(estimate)) == 0:
        return False
    room, logs = (v - v.mean() for v in (np.log1p(-(estimate**2)), np.log(variance)))
    power = room @ logs / (room @ room)
    error = np.std(logs - power * room) / np.sqrt(room @ room)
    return bool(max(0.7, 5 * error) < power < 3 and np.median(variance) > 1e-3)


def _are_whole(values: Floats) -> bool:
    """Whether 80% lie within 0.02 of a whole number, as 4% would by chance."""
    checkable = values[(values > 0.5) & (values < 1e9)]
    if len(checkable) < max(LEAST_VALUES, len(values) / 2):
        return False
    return bool(np.mean(np.abs(checkable - np.round(checkable)) < 0.02) > 0.8)


def _is_a_covariate(trials: Floats, precision: Floats, numbers: Floats) -> bool:
    """Whether the implied trials rank as a covariate does, and far more closely than 1/σ² does.

    This catches a binomial σ that was rounded, and so no longer implies whole trials.
    """
    for column in numbers[:50]:
        miss = 1 - rank_correlation(trials, column)
        if miss < 0.005 and 1 - rank_correlation(precision, column) > 5 * miss + 0.002:
            return len(trials) >= 30
    return False


def rank_correlation(first: Floats, second: Floats) -> float:
    """Spearman's, and 0 if either is constant."""
    first, second = (ranks(values) - (len(values) + 1) / 2 for values in (first, second))
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) or 1))


def ranks(values: Floats) -> Floats:
    """Mid-ranks, with missing values last."""
    # SciPy's takes half a second to import.
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[place])
