"""Whether the estimates follow their predictive distribution closely enough for the run's claims.

The prior's level, its spread and its share of nulls are refitted in each band of the rows. If that
fits clearly better, the run's intervals and signs are judged under the refitted prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

from ebdask.base.arrays import Floats, Integers
from ebdask.checks.model_check.rows import ALONG_MEAN, OVERALL
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.priors.mixture import least_variance
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed

#: For all facets together.
P_VALUE = 0.001
#: The claims that are judged, 95% intervals and 5% false signs, fail at twice their error rate.
ERROR_RATE, MOST_ERROR_RATE = 0.05, 0.1
LEAST_SELECTED = 20
#: By row, in log-likelihood. A facet that promises less is not refitted. And a scored table that
#: gains more is not of the fit's kind, as if its level had moved by two thirds of an sd.
LEAST_GAIN, STALE_GAIN = 0.002, 0.2
#: Refits cost most of the check, so they take these rows, in the facets that promise most.
REFITTED_ROWS, REFITTED_FACETS = 4_000, 3
#: A weak pull toward no change, and bounds that only prevent overflow.
PENALTY, MOST_SHIFT, MOST_LOG = 0.02, 1e4, 30.0
STEP, SHIFT_Z = 0.01, 2.5


@dataclass(frozen=True)
class Misfit:
    facet: str
    #: Under the refitted prior. False signs are None if too few rows would be selected.
    coverage: float
    false_signs: float | None
    #: The residuals' mean and sd over the predicted sd, in the band that fits worst.
    mean: float
    sd: float


def find_misfit(
    rows: Observed, prior: Prior, facets: Mapping[str, Integers], is_scoring: bool
) -> Misfit | None:
    plain = _as_known(prior, rows)
    steps = STEP * np.eye(3)[: 2 + plain.mixture.has_null, :, None]
    at = plain.mixture.row_log_likelihoods
    scores = np.array([at(_moved(rows, plain, s)) - at(_moved(rows, plain, -s)) for s in steps])
    promised = {}
    for name, bands in facets.items():
        # The score test, with each band's own variances.
        sums, squares = (np.array([np.bincount(bands, s**k) for s in scores]) for k in (1, 2))
        statistic = float(np.sum(sums**2 / (squares + 1e-300)))
        is_clear = chdtrc(sums.size, statistic) < P_VALUE / len(facets)
        if is_clear and statistic - sums.size > 2 * LEAST_GAIN * len(rows):
            promised[name] = np.inf if name == OVERALL else statistic
    some = np.arange(0, len(rows), len(rows) // REFITTED_ROWS + 1)
    for name in sorted(promised, key=lambda name: -promised[name])[:REFITTED_FACETS]:
        judges_age = is_scoring and name in (OVERALL, ALONG_MEAN)
        if found := _judged(rows.take(some), prior, plain, name, facets[name][some], judges_age):
            return found
    return None


def _as_known(prior: Prior, rows: Observed) -> Prior:
    """The prior without its uncertainty. A variance of 0 is raised, so that a factor can act."""
    mixture = prior.mixture
    if len(mixture.weights) == 1:
        used = mixture.variances if prior.fold_variances is None else prior.fold_variances
        variance = max(float(np.mean(used)), least_variance(rows))
        mixture = replace(mixture, variances=np.array([variance]))
    return Prior(prior.name, "", mixture, np.inf, np.empty(0), null_variance=prior.null_variance)


def _moved(rows: Observed, prior: Prior, change: Floats) -> Observed:
    """By a shift in predictive sds, a log factor on the spread, and log-odds of an effect."""
    shift, log_spread, log_odds = change
    unit = float(np.sqrt(np.median(_predicted_variance(rows, prior))))
    mean, _ = rows.noise.space.shifted(rows.prior_mean, np.ones(1), shift * unit * np.ones(1))
    spread, odds = (0 if each is None else each for each in (rows.log_spread, rows.slab_log_odds))
    zeros = np.zeros(len(rows))
    return replace(
        rows,
        prior_mean=mean,
        log_spread=zeros + spread + log_spread,
        slab_log_odds=zeros + odds + log_odds,
    )


def _predicted_variance(rows: Observed, prior: Prior) -> Floats:
    mixture = prior.mixture
    spread = mixture.weights @ (mixture.variances + mixture.offsets**2)
    return np.asarray(rows.noise_variance + spread * rows.spread)


def _refitted(rows: Observed, prior: Prior) -> tuple[Observed, float]:
    """The rows under their likeliest change, and its gain in log-likelihood."""
    before = prior.mixture.log_likelihood(rows)

    def loss(change: Floats) -> float:
        gain = prior.mixture.log_likelihood(_moved(rows, prior, change)) - before
        return float(PENALTY * change[1:] @ change[1:] - gain) / len(rows)

    bounds = [(-MOST_SHIFT, MOST_SHIFT), *[(-MOST_LOG, MOST_LOG)] * 2]
    limits = {"maxfun": 120, "ftol": 1e-6, "eps": 1e-5}
    found = minimize(loss, np.zeros(3), bounds=bounds, options=limits)
    # A shift within chance would count against intervals that are rightly very narrow.
    found.x[0] *= max(1 - SHIFT_Z**2 / (len(rows) * found.x[0] ** 2 + 1e-12), 0)
    return _moved(rows, prior, found.x), -found.fun * len(rows)


def _judged(
    rows: Observed, prior: Prior, plain: Prior, facet: str, bands: Integers, judges_age: bool
) -> Misfit | None:
    members = [rows.take(bands == band) for band in np.unique(bands)]
    moved, gains = zip(*(_refitted(band, plain) for band in members), strict=True)
    claimed = Posterior(Observed.concat(members), prior)
    refitted = Posterior(Observed.concat(moved), plain)
    lower, upper = (claimed.quantile(p) for p in (ERROR_RATE / 2, 1 - ERROR_RATE / 2))
    coverage = float(np.mean(refitted.cdf(upper) - refitted.cdf(np.nextafter(lower, -np.inf))))
    false_signs = _false_signs(claimed, refitted)
    is_stale = judges_age and sum(gains) - 3 * len(gains) > STALE_GAIN * len(rows)
    if max(1 - coverage, false_signs or 0) <= MOST_ERROR_RATE and not is_stale:
        return None
    worst = members[int(np.argmax(gains))]
    residuals = worst.residual / np.sqrt(_predicted_variance(worst, plain))
    return Misfit(facet, coverage, false_signs, float(residuals.mean()), float(residuals.std()))


def _false_signs(claimed: Posterior, refitted: Posterior) -> float | None:
    """The share in the run's own selection of effects on either side of 0."""
    (_, *stated), (_, *found) = claimed.sides(0.0), refitted.sides(0.0)
    chances = np.min(stated, axis=0)
    order = np.argsort(chances, kind="stable")
    chosen = order[np.cumsum(chances[order]) <= ERROR_RATE * np.arange(1, len(order) + 1)]
    false = np.where(stated[0] < stated[1], *found)
    return float(false[chosen].mean()) if len(chosen) >= LEAST_SELECTED else None
