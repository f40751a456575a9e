"""On which side of the threshold each effect lies."""

from dataclasses import replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.posterior.update import Posterior, update
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed


def sign_probabilities(
    rows: Observed, posterior: Posterior, prior: Prior, threshold: float
) -> tuple[Floats, Floats]:
    """P(μ > t), and the lesser of P(μ ≥ t) and P(μ ≤ t), each accurate in its own tail."""
    above, at_least, below = sides_of(rows, posterior, prior, threshold)
    return above, np.minimum(at_least, below)


def sides_of(rows: Observed, posterior: Posterior, prior: Prior, threshold: float) -> Floats:
    """P(μ > t), P(μ ≥ t) and P(μ ≤ t), allowing that the table may hold no effects."""
    sides = _sides(posterior, threshold, prior.mixture.has_null)
    if prior.no_signal:
        chance, if_none = prior.no_signal.probability, _without_signal(rows, prior, threshold)
        mixed = (1 - chance) * sides + chance * _sides(if_none, threshold, has_null=False)
        # That chance may make a sign less sure, but never surer.
        if prior.mixture.has_null:  # Mass may only leave either side, for the point at 0.
            sides = np.array([np.minimum(sides[0], mixed[0]), *np.maximum(sides[1:], mixed[1:])])
        else:
            sides = mixed.clip(np.minimum(sides, 0.5), np.maximum(sides, 0.5))
    return sides


def _without_signal(rows: Observed, prior: Prior, threshold: float) -> Posterior:
    assert prior.no_signal is not None
    rows = replace(rows, prior_mean=np.full(len(rows), threshold), log_spread=None)
    narrow = Mixture.single(prior.no_signal.variance)
    return update(rows, Prior(prior.name, prior.reason, narrow, prior.bulk_radius, np.empty(0)))


def _sides(posterior: Posterior, threshold: float, has_null: bool) -> Floats:
    components, weights = posterior.components, posterior.weights
    below, above = components.tails(threshold)
    at_least, means, is_point = above, components.means, components.variances == 0
    if has_null:  # No beta or gamma distribution is quite a point at 0.
        is_null = (np.arange(len(means)) == 0)[:, None]
        means, is_point = np.where(is_null, 0, means), is_point | is_null
    if is_point.any():
        at_least = np.where(is_point, means >= threshold, above)
        above = np.where(is_point, means > threshold, above)
        below = np.where(is_point, means <= threshold, below)
    return np.array([(weights * p).sum(axis=0) for p in (above, at_least, below)]).clip(0, 1)
