"""The output's numeric columns, for rows of every status."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ebdask.arrays import Floats, stored
from ebdask.learn.gram import batches
from ebdask.posterior.distributions import Normals, quantile
from ebdask.posterior.robust import critical_values
from ebdask.posterior.update import Posterior, update, widen
from ebdask.prepare.block import EXACT, OK
from ebdask.priors.observed import Observed
from ebdask.priors.prior import Prior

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
)


@stored
@dataclass(frozen=True)
class Reporting:
    level: float
    interval: str
    threshold: float
    #: Only when the user asks for the sparse prior, so the columns never depend on the data.
    with_prob_null: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return NUMERIC_COLUMNS + ("prob_null",) * self.with_prob_null


def posterior_columns(rows: Observed, prior: Prior, reporting: Reporting) -> dict[str, Floats]:
    columns = {name: np.empty(len(rows)) for name in reporting.columns}
    for batch in batches(len(rows), POSTERIOR_BATCH):
        for name, values in _batch_columns(rows.take(batch), prior, reporting).items():
            columns[name][batch] = values
    return columns


def _batch_columns(rows: Observed, prior: Prior, reporting: Reporting) -> dict[str, Floats]:
    posterior = widen(update(rows, prior), rows, prior)
    threshold = reporting.threshold
    if reporting.interval == "robust":
        lower, upper = _robust_interval(rows, posterior, prior, reporting.level)
    else:
        lower, upper = _posterior_interval(posterior, prior, reporting.level)
    above, lfsr = _sign_probabilities(posterior, threshold)
    columns = {
        "estimate": rows.estimate,
        "se": np.sqrt(rows.variance),
        "prior_mean": rows.mean,
        "prior_variance": posterior.prior_variance,
        "shrinkage": posterior.shrinkage,
        "posterior_mean": posterior.mean,
        "posterior_sd": np.sqrt(posterior.variance),
        # A very skewed posterior can have its mean outside its central interval.
        "lower": np.minimum(lower, posterior.mean),
        "upper": np.maximum(upper, posterior.mean),
        "prob_above": above,
        "lfsr": lfsr,
    }
    if reporting.with_prob_null:
        columns["prob_null"] = posterior.weights[0]
    if (is_exact := rows.status == EXACT).any():
        known = dict.fromkeys(("posterior_mean", "lower", "upper"), rows.estimate) | {
            "shrinkage": np.zeros(1),
            "posterior_sd": np.zeros(1),
            "prob_above": rows.estimate > threshold,
            "lfsr": rows.estimate == threshold,
            "prob_null": rows.estimate == 0,
        }
        for name in known.keys() & columns.keys():
            columns[name] = np.where(is_exact, known[name], columns[name])
    return columns


def _sign_probabilities(posterior: Posterior, threshold: float) -> tuple[Floats, Floats]:
    """P(μ > t), and the lesser of P(μ ≥ t) and P(μ ≤ t), each accurate in its own tail."""
    components, weights = posterior.components, posterior.weights
    if isinstance(components, Normals):
        distance = (components.means - threshold) / np.sqrt(components.variances + 1e-300)
        tail = ndtr(-np.abs(distance))
        above, below = (np.where(side, 1 - tail, tail) for side in (distance > 0, distance < 0))
    else:
        above, below = components.above(threshold), components.below(threshold)
    at_least = above
    if (is_point := components.variances == 0).any():
        at_least = np.where(is_point, components.means >= threshold, above)
        above = np.where(is_point, components.means > threshold, above)
        below = np.where(is_point, components.means <= threshold, below)
    above, at_least, below = (
        (weights * p).sum(axis=0).clip(0, 1) for p in (above, at_least, below)
    )
    return above, np.minimum(at_least, below)


def _posterior_interval(posterior: Posterior, prior: Prior, level: float) -> list[Floats]:
    weights, components = posterior.weights, posterior.components
    tails = (1 - level) / 2, (1 + level) / 2
    if len(weights) == 1 and isinstance(components, Normals):
        half_width = ndtri(tails[1]) * np.sqrt(posterior.variance)
        return [posterior.mean - half_width, posterior.mean + half_width]
    if prior.null_blur and isinstance(components, Normals):
        blurred = components.variances.copy()
        blurred[0] += prior.null_blur
        components = Normals(components.means, blurred)
    if prior.null_blur or not prior.mixture.has_null:
        return [quantile(weights, components, np.full(weights.shape[1], p)) for p in tails]
    slab, slab_mass = (
        components.select((slice(1, None), slice(None))),
        weights[1:].sum(axis=0) + 1e-300,
    )
    negative = (weights[1:] * slab.below(0.0)).sum(axis=0)
    ends = []
    for p in tails:
        within_slab = (np.where(p < negative, p, p - weights[0]) / slab_mass).clip(1e-12, 1 - 1e-12)
        is_zero = (negative <= p) & (p <= negative + weights[0])
        ends.append(np.where(is_zero, 0, quantile(weights[1:] / slab_mass, slab, within_slab)))
    return ends


def _robust_interval(
    rows: Observed, posterior: Posterior, prior: Prior, level: float
) -> list[Floats]:
    """About the linear estimate, for which the guarantee holds."""
    variance = posterior.prior_variance
    if len(prior.doubt):
        variance = np.maximum(variance, np.median(prior.doubt) * rows.spread)
    is_ok = rows.status == OK
    variance = np.maximum(variance, 1e-200)
    m2 = np.where(is_ok, np.minimum(rows.variance, 1e30 * variance) / variance, 1e30)
    centre = np.where(
        is_ok, rows.estimate - rows.residual.clip(-1e300, 1e300) * (m2 / (1 + m2)), rows.mean
    )
    chi = critical_values(m2, prior.kurtosis, 1 - level)
    half_width = chi * np.sqrt(variance * m2) / (1 + m2)
    ends = [centre - half_width, centre + half_width]
    return ends if rows.trials is None else [end.clip(0, 1) for end in ends]
