"""The output's numeric columns, for rows of every status, with either kind of interval."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from ebdask.base.arrays import Floats
from ebdask.model.noise.protocol import EXACT, OK, PRIOR_ONLY, Estimates
from ebdask.model.noise.scales import RELATIVE, Scale, relative_slope
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.posterior.update import (
    GROSS_WIDTH,
    PosteriorMixture,
)
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed
from ebdask.options.fitting import Options

#: Rows at a time, so that the many temporary arrays stay in the processor's cache.
POSTERIOR_BATCH = 32_768
NUMERIC_COLUMNS = (
    "estimate",
    "se",
    "prior_mean",
    "prior_variance",
    "shrinkage",
    "posterior_mean",
    "posterior_sd",
    "lower",
    "upper",
    "prob_above",
    "lfsr",
    "prob_below",
)
#: Columns that are reported in the estimates' own units, rather than on the working scale.
EFFECT_COLUMNS = ("estimate", "prior_mean", "posterior_mean", "lower", "upper")
#: Values of log m2, eight to a decade. Beyond them the scaled critical value has levelled off.
_LOG_GRID = np.linspace(np.log(1e-4), np.log(1e8), 97)


@dataclass(frozen=True)
class Reporting:
    level: float
    interval: str
    #: On the working scale.
    threshold: float
    #: Only when the user asks for the sparse prior, so the columns never depend on the data.
    with_prob_null: bool
    #: 1 if the highest effect ranks first, −1 if the lowest does, and 0 for no ranks.
    rank_sign: int = 0

    @staticmethod
    def of(options: Options, scale: Scale) -> "Reporting":
        threshold = float(scale.working(options.threshold))
        is_sparse, sign = options.prior == "sparse", -1 if options.better == "lower" else 1
        return Reporting(
            options.level, options.interval, threshold, is_sparse, sign * options.ranks
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return NUMERIC_COLUMNS + ("prob_null",) * self.with_prob_null


def posterior_columns(posterior: Posterior, reporting: Reporting) -> dict[str, Floats]:
    rows, mixture, mean = posterior.rows, posterior.mixture, posterior.mean
    if reporting.interval == "robust":
        ends = _robust_interval(rows, mixture, posterior.prior, reporting.level)
        lower, upper = (posterior.unless_exact(end, mean) for end in ends)
    else:
        lower, upper = (posterior.quantile((1 + side * reporting.level) / 2) for side in (-1, 1))
    columns = {
        "estimate": _as_stated(posterior.given),
        "se": np.sqrt(posterior.given.noise_variance),
        "prior_mean": posterior.given.prior_mean,
        "prior_variance": mixture.prior_variance,
        "shrinkage": posterior.unless_exact(mixture.shrinkage, 0.0),
        "posterior_mean": mean,
        "posterior_sd": posterior.sd,
        # A very skewed posterior can have its mean outside its central interval.
        "lower": np.minimum(lower, mean),
        "upper": np.maximum(upper, mean),
        **probability_columns(posterior.sides(reporting.threshold)),
    }
    if reporting.with_prob_null:
        columns["prob_null"] = posterior.unless_exact(mixture.weights[0], rows.estimate == 0)
    return columns


def probability_columns(sides: Floats) -> dict[str, Floats]:
    above, at_least, at_most = sides
    below = (at_most - (at_least - above)).clip(0, 1)
    return {"prob_above": above, "lfsr": np.minimum(at_least, at_most), "prob_below": below}


def unshrunk_columns(rows: Estimates, reporting: Reporting) -> dict[str, Floats]:
    """For rows that have no prior: their estimates as they are, and NaN for what needs one."""
    columns = {name: np.full(len(rows), np.nan) for name in reporting.columns}
    estimate, threshold, is_exact = _as_stated(rows), reporting.threshold, rows.status == EXACT
    with np.errstate(all="ignore"):
        alone = rows.noise.unshrunk(rows)
        lower, upper = alone.interval(reporting.level)
        above, below = alone.sf(threshold), alone.cdf(threshold)
        # Half the width of the middle 68%, since Student's t may have no variance.
        sd = (alone.ppf(ndtr(1)) - alone.ppf(ndtr(-1))) / 2
    known = {
        "se": np.where(is_exact, 0, sd),
        "shrinkage": 0,
        "posterior_mean": estimate,
        "posterior_sd": np.where(is_exact, 0, sd),
        "lower": np.where(is_exact, estimate, np.minimum(lower, estimate)),
        "upper": np.where(is_exact, estimate, np.maximum(upper, estimate)),
        "prob_above": np.where(is_exact, estimate > threshold, above),
        "lfsr": np.where(is_exact, estimate == threshold, np.minimum(above, below)),
        "prob_below": np.where(is_exact, estimate < threshold, below),
    }
    has_data = (rows.status != PRIOR_ONLY) & ~rows.noise.is_withheld(rows)
    known = {name: np.where(has_data, values, np.nan) for name, values in known.items()}
    return columns | known | {"estimate": estimate}


def _as_stated(rows: Estimates) -> Floats:
    if not rows.noise.withheld:
        return rows.estimate
    return np.where(rows.noise.is_withheld(rows), np.nan, rows.estimate)


def as_relative_lifts(columns: dict[str, Floats]) -> dict[str, Floats]:
    """The columns, from the working scale. Means and variances become those of the lift itself."""
    mean, sd = RELATIVE.reported_moments(columns["posterior_mean"], columns["posterior_sd"])
    prior_mean = columns["prior_mean"]
    return columns | {
        "estimate": RELATIVE.reported(columns["estimate"]),
        "se": columns["se"] * relative_slope(np.nan_to_num(columns["estimate"])),
        # Not the lift's expected value, which would depend on an A from the row's own fold.
        "prior_mean": RELATIVE.reported(prior_mean),
        "prior_variance": columns["prior_variance"] * relative_slope(prior_mean) ** 2,
        "posterior_mean": mean,
        "posterior_sd": sd,
        "lower": np.minimum(RELATIVE.reported(columns["lower"]), mean),
        "upper": np.maximum(RELATIVE.reported(columns["upper"]), mean),
    }


def _robust_interval(
    rows: Observed, posterior: PosteriorMixture, prior: Prior, level: float
) -> list[Floats]:
    """m + w·r ± χ·w·σ with w = A/(A + σ²): the guarantee holds about this linear estimate.

    Its squared bias over its variance averages m2 = σ²/A, which is huge for a row without data.
    """
    variance = posterior.prior_variance
    if len(prior.variance_quantiles):
        variance = np.maximum(variance, np.median(prior.variance_quantiles) * rows.spread)
    is_ok = rows.status == OK
    variance = np.where(
        is_ok & is_gross(rows, prior.bulk_radius), GROSS_WIDTH * rows.residual**2, variance
    )
    variance = np.maximum(variance, 1e-200)
    m2 = np.where(is_ok, np.minimum(rows.noise_variance, 1e30 * variance) / variance, 1e30)
    centre = np.where(
        is_ok, rows.estimate - rows.residual.clip(-1e300, 1e300) * (m2 / (1 + m2)), rows.prior_mean
    )
    chi = critical_values(m2, prior.kurtosis, 1 - level)
    half_width = chi * np.sqrt(variance * m2) / (1 + m2)
    return [
        end.clip(*rows.noise.space.support) for end in (centre - half_width, centre + half_width)
    ]


def critical_values(m2: Floats, kurtosis: float, alpha: float) -> Floats:
    """The least χ with E P(|N(b, 1)| > χ) ≤ α whenever E b² = m2 and E b⁴ ≤ kurtosis·m2².

    These are the critical values of Armstrong, Kolesár and Plagborg-Møller (2022).
    """
    place = np.log(np.maximum(m2, 1e-300)).clip(_LOG_GRID[0], _LOG_GRID[-1])
    return np.asarray(_interpolant(kurtosis, alpha)(place) * np.sqrt(1 + m2))


@lru_cache
def _interpolant(kurtosis: float, alpha: float) -> Callable[[Floats], Floats]:
    """χ/√(1 + m2) against log m2. By Chebyshev's inequality it is at most 1/√α."""
    from scipy.interpolate import PchipInterpolator

    def excess_miss(scaled: float, m2: float) -> float:
        return _worst_miss(m2, kurtosis, scaled * np.sqrt(1 + m2)) - alpha

    scaled = [brentq(excess_miss, 0, alpha**-0.5, (m2,), xtol=1e-9) for m2 in np.exp(_LOG_GRID)]
    return PchipInterpolator(_LOG_GRID, scaled)


def _worst_miss(m2: float, kurtosis: float, chi: float) -> float:
    """The worst distribution of b² has two points, and this searches over the upper.

    The two moments then fix the lower point, or put it at 0, and its weight.
    """

    def miss(square: Floats | float) -> Floats:
        return np.asarray(ndtr(np.sqrt(square) - chi) + ndtr(-np.sqrt(square) - chi))

    # Beyond χ + 5 a bias misses for certain, so moving it farther out only wastes its moments.
    upper = np.maximum((chi + np.linspace(-4, 5, 200)).clip(0) ** 2, m2 * (1 + 1e-9))
    upper = np.append(upper, min(kurtosis * m2, upper[-1]) * (1 + 1e-9))
    lower = np.maximum(m2 - (kurtosis - 1) * m2**2 / (upper - m2), 0)
    share = (m2 - lower) / (upper - lower)
    return float(max(np.max(share * miss(upper) + (1 - share) * miss(lower)), miss(m2)))
