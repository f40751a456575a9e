"""Ship, stop or continue: from each arm's chances to each experiment's decision.

An arm ships if its chances of missing the goal and of breaking each guardrail add up to at most
1 − certainty. By Bonferroni's inequality all then hold together with that certainty, however the
metrics are related. An experiment stops if each arm has a rule that fails with that certainty.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ebdask.answers.keyed import is_first
from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, distinct
from ebdask.model.hashing import combine, mix
from ebdask.model.noise.scales import SCALES, Scale
from ebdask.model.posterior.distribution import Posterior

#: Why an arm ships or not. `NARROWLY` is when each rule is sure enough, but not all together.
SHIPS, UNSUPPORTED, NARROWLY, UNSURE, NO_DATA, FAILS, NO_ARM = range(7)
#: By outcome: the lower, the better an arm's claim to lead its experiment.
PRECEDENCE = np.array([0, 1, 1, 1, 2, 3, 4])
#: A loss below this share of the posterior's sd is written as 0, and not as 3e-50.
NEGLIGIBLE_LOSS = 1e-6
DECISIONS = ("ship", "continue", "continue", "continue", "continue", "stop", "continue")


class Rule(NamedTuple):
    """The goal comes first, and then the guardrails."""

    metric: str
    comparison: str
    #: As the user gave it, and on the working scale.
    limit: float
    working_limit: float

    @property
    def sign(self) -> int:
        return 1 if self.comparison.startswith(">") else -1

    def chance(self, posterior: Posterior, no_effect: float) -> Floats:
        above, at_least, at_most = posterior.sides(self.working_limit, no_effect)
        return np.asarray(
            {">": above, ">=": at_least, "<": 1 - at_least, "<=": at_most}[self.comparison]
        )

    def expected_shortfall(self, posterior: Posterior, scale: Scale) -> Floats:
        """E max(0, how far the effect is on the wrong side), in the estimates' own units."""
        weights, mean, variances = posterior.parts()
        sd = np.sqrt(variances)
        if scale is not SCALES["identity"]:
            mean, sd = scale.reported_moments(mean, sd)
        gap = self.sign * (self.limit - mean)
        z = (gap / (sd + 1e-300)).clip(-8, 8)  # Far tails are slow to compute, and add nothing.
        shortfall = gap * ndtr(z) + sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        expected = np.einsum("ki,ki->i", *np.broadcast_arrays(weights, shortfall))
        return np.where(expected > NEGLIGIBLE_LOSS * posterior.sd, expected, 0)


@dataclass(frozen=True)
class Evidence(Columns):
    """Every row of a run, with what it says of the rules about its metric."""

    experiment: Hashes
    arm: Hashes
    is_control: Mask
    #: By rule: the chance that it holds, or NaN if the row is of another metric.
    chances: Floats
    #: By rule: whether the row's own estimate bears it out, where that is required.
    is_supported: Mask
    has_data: Mask
    #: For the goal's rows, and otherwise NaN.
    gain: Floats
    loss: Floats


@dataclass(frozen=True)
class Verdicts(Columns):
    """At first aligned with the evidence. One row of each experiment leads, and only it counts."""

    is_leader: Mask
    outcome: Integers
    #: The rule that the outcome is about, and its chance. Or that of all rules together.
    rule: Integers
    chance: Floats
    gain: Floats
    loss: Floats
    #: Once only the leaders are left: their places in their partition of the run.
    position: Integers

    def of_leaders(self) -> "Verdicts":
        return replace(self, position=np.arange(len(self), dtype=np.int32)).where(self.is_leader)


def verdicts(rows: Evidence, certainty: float, stand_alone: bool = False) -> Verdicts:
    """For whole experiments. If rows `stand_alone`, each is its own."""
    arm = experiment = np.arange(len(rows))
    chances, has_data, is_supported = rows.chances, rows.has_data[None], rows.is_supported
    if not stand_alone:
        _, arm = distinct(combine([mix(rows.experiment), rows.arm]))
        _, experiment = distinct(rows.experiment)
        chances, has_data, is_supported = _by_arm(rows, arm)
    has_data = has_data & ~np.isnan(chances)
    known = np.where(has_data, chances, 1)
    together, is_weakest = 1 - np.sum(1 - known, axis=0), known == known.min(axis=0)
    cases = {
        FAILS: known <= 1 - certainty,
        NO_DATA: ~has_data,
        UNSURE: (known < certainty) & is_weakest,
        NARROWLY: (together < certainty) & is_weakest,
        UNSUPPORTED: ~is_supported,
    }
    applies = [each.any(axis=0) for each in cases.values()]
    outcome = np.select(applies, list(cases), SHIPS).astype(np.int8)
    rule = np.select(applies, [each.argmax(axis=0) for each in cases.values()], 0).astype(np.int8)
    chance = np.take_along_axis(known, rule[None], axis=0)[0]
    chance = np.where(np.isin(outcome, (SHIPS, NARROWLY)), together.clip(0), chance)

    outcome, rule, chance = np.where(rows.is_control, NO_ARM, outcome[arm]), rule[arm], chance[arm]
    gain = np.nan_to_num(rows.gain, nan=-np.inf)
    leads = is_first(
        experiment, experiment.max(initial=-1) + 1, -PRECEDENCE[outcome], gain, rows.arm
    )
    return Verdicts(
        leads,
        outcome.astype(np.int8),
        rule,
        chance.astype(np.float32),
        rows.gain,
        rows.loss,
        np.zeros(len(rows), np.int32),
    )


def _by_arm(rows: Evidence, arm: Integers) -> tuple[Floats, Mask, Mask]:
    """By rule and arm. If an arm has several rows of one metric, the worst counts."""
    shape = len(rows.chances), arm.max(initial=-1) + 1
    chances, (has_data, is_supported) = np.full(shape, np.nan), np.ones((2, *shape), bool)
    for rule, own in enumerate(rows.chances):
        at = np.flatnonzero(~np.isnan(own))
        chances[rule, arm[at]] = 1
        np.minimum.at(chances[rule], arm[at], own[at])
        has_data[rule, arm[at[~rows.has_data[at]]]] = False
        is_supported[rule, arm[at[~rows.is_supported[rule, at]]]] = False
    return chances, has_data, is_supported
