"""A group's own level, which the model may have missed, or may have fitted to the group itself.

Let D be a group's direct total less the sum of its posterior means, with a variance of V if the
prior is right. If a level u ~ N(0, ω²) was missed, D's variance is s·V with s = 1 + ω²·size. The
best total then moves toward the direct one by (1 − 1/s)·D, and that share of V joins its variance.
If the learner fitted the level, D is smaller instead, s = 1/(1 + ω²·size), and the share 1 − s of V
is an error in the prior means. The groups together show which holds, and with what ω.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ebdask.base.arrays import Floats

#: Values of ω, in standard deviations of the prior: for a missed level, and for a fitted one.
MISSED, FITTED = np.geomspace(0.02, 1, 12), np.geomspace(0.02, 20, 12)
#: The chance that a group has a level of its own, as large as the prior's sd, whatever the rest do.
OUTLYING_SHARE = 0.002
#: So many groups fix ω.
MOST_GROUPS = 20_000


class Levels(NamedTuple):
    """By group."""

    #: The posterior probability that a level was missed.
    missed: Floats
    #: The posterior mean of u, over the estimate D/κ. Here κ is what u = 1 would add to D.
    share: Floats
    #: The posterior variance of u, in two parts: about its mean given ω, and that of `share`.
    variance: Floats
    share_variance: Floats
    #: The expected ω² of a missed level.
    missed_variance: Floats


def group_levels(z: Floats, size: Floats, may_be_fitted: bool) -> Levels:
    """From each group's D/√V, and its size: the variance that ω = 1 would add to that."""
    spreads = np.concatenate([[0], MISSED**2, -(FITTED**2)])
    # Before the data, the prior is as likely to be right as not.
    prior = np.concatenate(
        [[len(MISSED)], np.ones(len(MISSED)), np.full(len(FITTED), float(may_be_fitted))]
    )
    prior[0] = prior[1:].sum()
    some = slice(None, None, -(-len(z) // MOST_GROUPS) or 1)
    logs = [np.logaddexp(*_log_densities(z[some], size[some], each)).sum() for each in spreads]
    weights, sums = softmax(np.log(prior + 1e-300) + logs), np.zeros((5, len(z)))
    for weight, spread in zip(weights, spreads, strict=True):
        if weight > 1e-4:
            chances = softmax(_log_densities(z, size, spread), axis=0)
            for chance, own in zip(chances, (spread, 1.0), strict=True):
                left = 1 / (1 + abs(own) * size)
                share, ones = (1 - left) * (own > 0), np.ones(len(z))
                terms = [ones * (own > 0), share, abs(own) * left, share**2, ones * max(spread, 0)]
                sums += weight * chance * np.array(terms)
    missed, share, variance, squares, missed_variance = sums
    return Levels(missed, share, variance, (squares - share**2).clip(0), missed_variance)


def _log_densities(z: Floats, size: Floats, spread: float) -> Floats:
    """For a usual group and for an outlying one. A negative `spread` is −ω² of a fitted level."""
    variances = np.array([(1 + abs(spread) * size) ** np.sign(spread), 1 + size])
    shares = np.log([[1 - OUTLYING_SHARE], [OUTLYING_SHARE]])
    return np.asarray(shares - (np.log(variances) + z**2 / variances) / 2)
