"""Signs that a column is not what its option says: a variance as `se`, or an unlogged ratio."""

import re
from collections.abc import Mapping
from itertools import product

import numpy as np
from scipy.special import logsumexp

from ebdask.base.arrays import Floats
from ebdask.model.numerics.weights import rough_prior_variance
from ebdask.model.rows import Observed

VARIANCE_WORDS = {"vi", "var", "vars", "variance", "variances", "varbeta", "se2", "sigma2"}
ERROR_WORDS = {"se", "sei", "sem", "sd", "sebeta", "stderr", "std", "stdev", "stddev", "standard"}
#: With one of these a name may mean either, as in `sqrt_var` or `se_squared`.
POWER_WORDS = {"sqrt", "root", "sq", "sqr", "square", "squared", "2"}
#: For each option: the words that belie it, those that confirm it, and the option that they suit.
MIX_UPS = {
    "se": (VARIANCE_WORDS, ERROR_WORDS, "variance"),
    "sd": (VARIANCE_WORDS, ERROR_WORDS, "sample_variance"),
    "variance": (ERROR_WORDS, VARIANCE_WORDS, "se"),
    "sample_variance": (ERROR_WORDS, VARIANCE_WORDS, "sd"),
}
RATIO_NAME = re.compile(
    r"^((adj|adjusted|crude) )?a?(or|hr|rr|irr)$|(odds|hazard|risk) ?ratio"
    r"|relative risk|fold ?change"
)
#: Rows enough to tell the two models apart. The log model must win by e⁷, and 0.3% for each row.
RATIO_ROWS, RATIO_GAIN, RATIO_GAIN_PER_ROW = 2_000, 7.0, 0.003


def misnamed_noise(measurements: Mapping[str, str | float]) -> tuple[str, str, str] | None:
    """The option, its column, and the option that the column's name suggests."""
    for option, (against, in_favour, suited) in MIX_UPS.items():
        if isinstance(column := measurements.get(option), str):
            # A word that the estimate's name shares, as in `v_mean` and `v_err`, names the subject.
            words = set(words_of(column)) - set(words_of(str(measurements.get("estimate", ""))))
            words |= {"vi"} if column.casefold() == "v" else set()  # Only as the whole name.
            if words & against and not words & (in_favour | POWER_WORDS):
                return option, column, suited
    return None


def ratio_evidence(rows: Observed, column: str) -> str | None:
    """A clause saying why these estimates look like ratios, with the errors of their logarithms."""
    rows = rows.head(RATIO_ROWS)
    if rows.estimate.min() <= 0:
        return None
    logs = np.log(rows.estimate)
    if abs(logs.mean()) > 2 * logs.std() or not logs.min() < 0 < logs.max():
        return None
    if RATIO_NAME.search(" ".join(words_of(column))):
        return "its name says so, and its values are all positive and about 1"
    as_given = _additive_log_likelihood(rows.estimate, rows.noise_variance)
    gain = _normal_log_likelihood(logs, rows.noise_variance) - logs.sum() - as_given
    if gain > RATIO_GAIN + RATIO_GAIN_PER_ROW * len(rows):
        return "its values are all positive and about 1, and the errors fit their logarithms better"
    return None


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold())


def _moments(values: Floats, noise: Floats) -> tuple[float, float]:
    variance = rough_prior_variance(values - np.median(values), noise)
    mean = float(np.average(values, weights=1 / (variance + noise)))
    return mean, rough_prior_variance(values - mean, noise)


def _log_densities(residual: Floats, total: Floats) -> Floats:
    return np.asarray(-(np.log(total) + residual**2 / total) / 2)


def _normal_log_likelihood(values: Floats, noise: Floats) -> float:
    mean, variance = _moments(values, noise)
    return float(_log_densities(values - mean, variance + noise).sum())


def _additive_log_likelihood(values: Floats, noise: Floats) -> float:
    """With noise as stated, and the likeliest of normal and shifted lognormal effects.

    So skew in the effects is no evidence. A lognormal is a row of narrow normals.
    """
    mean, variance = _moments(values, noise)
    points, step = np.linspace(-5, 5, 41, retstep=True)
    log_weights = (-(points**2) / 2 + np.log(step / np.sqrt(2 * np.pi)))[:, None]
    found = [_normal_log_likelihood(values, noise)]
    # Each lognormal as its floor, and the mean and variance of the logarithm above that. The first
    # is for values that span orders of magnitude, whose own moments say little.
    lognormals = [(0.0, np.log(values).mean(), np.log(values).var())]
    for floor, factor in product(mean * np.array([0, 0.3, 0.6]), (0.5, 0.7, 1, 1.4)):
        log_variance = factor * np.log1p(variance / (mean - floor) ** 2)
        lognormals.append((floor, np.log(mean - floor) - log_variance / 2, log_variance))
    for floor, log_mean, log_variance in lognormals:
        excess = np.exp(log_mean + np.sqrt(log_variance) * points)[:, None]
        total = noise + log_variance * (0.6 * step * excess) ** 2
        logs = log_weights + _log_densities(values - floor - excess, total)
        found.append(float(logsumexp(logs, axis=0).sum()))
    return max(found)
