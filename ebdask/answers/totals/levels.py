"""A group's own level, which the model may have missed, or may have fitted to the group itself.

Let D be a group's direct total less the sum of its posterior means, with a variance of V if the
prior is right. If a level u ~ N(0, ω²) was missed, D's variance is s·V with s = 1 + ω²·size. The
best total then moves toward the direct one by (1 − 1/s)·D, and that share of V joins its variance.
If the learner fitted a share h = 1 − 1/(1 + ω²·size) of the level, D is smaller instead, and what
its variance lacks is an error in the prior means. The groups together show which holds, and ω.

Levels are measured in standard deviations of the prior. κ is what u = 1 would add to D.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ebdask.base.arrays import Columns, Floats

#: Values of ω, in standard deviations of the prior: for a missed level, and for a fitted one.
MISSED, FITTED = np.geomspace(0.02, 1, 12), np.geomspace(0.02, 20, 12)
#: The chance that a group has a level of its own, as large as the prior's sd, whatever the rest do.
OUTLYING_SHARE = 0.002
#: The odds that a covariate's levels were fitted, rather than missed.
FITTED_ODDS = 20
#: So many groups fix ω.
MOST_GROUPS = 20_000


@dataclass(frozen=True)
class Groups(Columns):
    #: D/√V, and the variance that ω = 1 would add to it.
    z: Floats
    size: Floats
    #: The share of V that fitting the whole level would remove. D weights rows unlike a learner.
    fittable: Floats
    #: The share of V that cross-fitting would then add, since folds have unequal shares of a group.
    imbalance: Floats

    def log_densities(self, spread: float) -> Floats:
        """For a usual group, and an outlying one. A negative `spread` is a fitted level's −ω²."""
        usual = 1 + spread * self.size
        if spread < 0:
            usual = 1 + (1 - 1 / (1 - spread * self.size)) * (self.imbalance - self.fittable)
        variances = np.array([usual, 1 + self.size])
        shares = np.log([[1 - OUTLYING_SHARE], [OUTLYING_SHARE]])
        return np.asarray(shares - (np.log(variances) + self.z**2 / variances) / 2)


class Levels(NamedTuple):
    """By group."""

    #: The posterior probability that a level was missed.
    missed: Floats
    #: The posterior mean of u, over the estimate D/κ.
    share: Floats
    #: The posterior variance of u, in two parts: about its mean given ω, and that of `share`.
    variance: Floats
    share_variance: Floats
    #: The expected ω² of the levels that were missed.
    missed_variance: Floats


def group_levels(groups: Groups, may_be_fitted: bool, is_covariate: bool) -> Levels:
    """`is_covariate` says that the learner was given the groups, and so likely fitted them."""
    spreads = np.concatenate([[0], MISSED**2, -(FITTED**2) if may_be_fitted else []])
    # Before the data, the prior is as likely to be right as not.
    prior = np.where(spreads == 0, len(spreads) - 1, 1)
    if is_covariate:
        prior = np.where(spreads < 0, FITTED_ODDS, 1)
    some = groups.take(slice(None, None, -(-len(groups) // MOST_GROUPS)))
    logs = [np.logaddexp(*some.log_densities(spread)).sum() for spread in spreads]
    sums, ones = np.zeros((5, len(groups))), np.ones(len(groups))
    for weight, spread in zip(softmax(np.log(prior) + logs), spreads, strict=True):
        if weight < 1e-4:
            continue
        chances = softmax(groups.log_densities(spread), axis=0)
        for chance, own in zip(chances, (spread, 1.0), strict=True):
            left = 1 / (1 + abs(own) * groups.size)
            share, variance = (1 - left) * (own > 0), abs(own) * left * groups.fittable ** (own < 0)
            terms = [ones * (own > 0), share, variance, share**2, ones * max(spread, 0)]
            sums += weight * chance * np.array(terms)
    missed, share, variance, squares, missed_variance = sums
    return Levels(missed, share, variance, (squares - share**2).clip(0), missed_variance)
