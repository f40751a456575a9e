"""Ship, stop or continue: from each arm's chances to each experiment's decision.

An arm ships if its chances of missing the goal and of breaking each guardrail add up to at most
1 − certainty. By Bonferroni's inequality all then hold together with that certainty, however the
metrics are related. An experiment stops if each arm has a rule that fails with that certainty.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ebdask.answers.keyed import is_first
from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, distinct
from ebdask.model.hashing import combine, mix
from ebdask.model.noise.scales import Scale
from ebdask.model.posterior.distribution import Posterior

#: Why an arm ships or not. The lower, the better its claim to lead its experiment.
SHIPS, UNSUPPORTED, UNSURE, NO_DATA, FAILS, NO_ARM = range(6)
#: A loss below this share of the posterior's sd is written as 0, and not as 3e-50.
NEGLIGIBLE_LOSS = 1e-6
DECISIONS = ("ship", "continue", "continue", "continue", "stop", "continue")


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
        weights, means, variances = posterior.parts()
        mean, sd = scale.reported_moments(means, np.sqrt(variances))
        gap, sd = self.sign * (self.limit - mean), sd + 1e-300
        z = (gap / sd).clip(-30, 30)
        shortfall = gap * ndtr(z) + sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        expected = np.sum(weights * shortfall.clip(0), axis=0)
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
    """Aligned with the evidence. One row of each experiment leads, and only its values count."""

    is_leader: Mask
    outcome: Integers
    #: The rule that the outcome is about, and its chance. If the arm ships, that of all together.
    rule: Integers
    chance: Floats
    gain: Floats
    loss: Floats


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
    together = 1 - np.sum(1 - known, axis=0)
    cases = {
        FAILS: known <= 1 - certainty,
        NO_DATA: ~has_data,
        UNSURE: (together < certainty) & (known == known.min(axis=0)),
        UNSUPPORTED: ~is_supported,
    }
    applies = [each.any(axis=0) for each in cases.values()]
    outcome = np.select(applies, list(cases), SHIPS).astype(np.int8)
    rule = np.select(applies, [each.argmax(axis=0) for each in cases.values()], 0).astype(np.int8)
    chance = np.where(outcome == SHIPS, together, np.take_along_axis(known, rule[None], axis=0)[0])

    outcome, rule, chance = np.where(rows.is_control, NO_ARM, outcome[arm]), rule[arm], chance[arm]
    # An arm without data may yet succeed, but it leads only if no arm with data can.
    gain = np.nan_to_num(rows.gain, nan=-np.inf)
    leads = is_first(experiment, experiment.max(initial=-1) + 1, -outcome, gain, rows.arm)
    return Verdicts(
        leads, outcome.astype(np.int8), rule, chance.astype(np.float32), rows.gain, rows.loss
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


def reason(outcome: int, rule: Rule, is_goal: bool, chance: float, rules: int) -> str:
    condition = f"{rule.metric!r:.80} {rule.comparison} {rule.limit:g}"
    named = f"{'the goal' if is_goal else 'the guardrail'} {condition}"
    stated = "over 99%" if chance >= 0.995 else "under 1%" if chance < 0.005 else f"{chance:.0%}"
    holds = "and every guardrail hold" if rules > 1 else "holds"
    return {
        SHIPS: f"The chance that {named} {holds} is {stated}.",
        UNSUPPORTED: f"The run is not trusted, and the arm's own estimate does not show {named}.",
        UNSURE: f"Not sure enough yet: the chance of {named} is {stated}.",
        NO_DATA: f"There is no usable estimate for {named}.",
        FAILS: f"No arm is likely to get there: the chance of {named} is {stated}.",
        NO_ARM: f"There is no arm besides the control to meet {named}.",
    }[outcome]
