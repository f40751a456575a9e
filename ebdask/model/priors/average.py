"""Bayesian model averaging: candidate priors, weighted by their held-out likelihoods."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.sample import Candidate, ResidualSample

#: Before the data, each departure from one normal has log odds of −3.5, about 1 to 33.
DEPARTURE_COST = 3.5
#: On many rows any flaw is significant, so a departure must also cut the risk by about this share.
WORTHWHILE_RISK_CUT = 0.003
#: A point mass with a share π of the rows multiplies a candidate's prior odds by 300π³. So a large
#: one is kept unless the data rule it out, and a small one must be shown.
NULL_ODDS = 300.0
#: Any flexible prior puts a share of 3/√n at zero by chance, so a point mass must exceed that.
NULLS_BY_CHANCE = 3.0
#: Odds beside the leader's are cut by this, so that an unlikely candidate drops out without a jump.
LEAST_ODDS = 0.2


def null_log_odds(share: float, shown: float, rows: int) -> float:
    """What a point mass adds to a prior's log odds, if its `shown` share is more than chance."""
    is_shown = shown > NULLS_BY_CHANCE / np.sqrt(rows)
    return float(np.log(NULL_ODDS * share**3 + 1e-300)) if is_shown else -np.inf


@dataclass(frozen=True)
class Average:
    sample: ResidualSample
    #: The log odds against one departure, in units of log-likelihood.
    cost: float
    candidates: tuple[Candidate, ...] = ()
    shape_is_free: bool = False

    @staticmethod
    def of(sample: ResidualSample) -> "Average":
        """A gain of δ in each row's log-likelihood cuts the risk by a share of roughly 4δσ²/A.

        A/σ² is clipped, or the cost would vanish without signal, and be out of reach without noise.
        """
        rows, variance = sample.rows, sample.one_component.mixture.variances[0]
        ratio = np.clip(variance / np.median(rows.noise_variance / rows.spread), 0.05, 4)
        worthwhile = float(len(rows) * WORTHWHILE_RISK_CUT * ratio / 4)
        return Average(
            sample, max(DEPARTURE_COST * sample.setting.design_effect.of_squares, worthwhile)
        )

    def including(self, *others: Candidate | None) -> "Average":
        return replace(self, candidates=(*self.candidates, *filter(None, others)))

    def score(self, candidate: Candidate) -> float:
        """The log of its posterior odds. Shared noise makes the rows count as fewer."""
        departures = bool(candidate.log_spread or candidate.slab_log_odds) + candidate.has_tails
        departures += candidate.has_grid and not self.shape_is_free
        score = candidate.log_likelihood - candidate.handicap - self.cost * departures
        score /= self.sample.setting.design_effect.of_squares
        if candidate.mixture.has_null:
            # A varying spread takes over a part of the point mass, and must not lose odds by that.
            rivals = self.candidates if candidate.log_spread else ()
            share = max(each.null_share for each in (candidate, *rivals))
            score += null_log_odds(share, candidate.null_share, len(candidate.rows))
        return float(score)

    def best_of(self, *candidates: Candidate | None) -> Candidate:
        return max(filter(None, candidates), key=self.score)

    @property
    def least_gain(self) -> float:
        """The gain in log-likelihood with which one departure gets any weight."""
        return self.cost + float(np.log(LEAST_ODDS)) * self.sample.setting.design_effect.of_squares

    @property
    def least_log_likelihood(self) -> float:
        """Below this a candidate has no weight, however much the prior odds favour it."""
        best = max(candidate.log_likelihood - candidate.handicap for candidate in self.candidates)
        odds = 2 * np.log(NULL_ODDS / LEAST_ODDS) * self.sample.setting.design_effect.of_squares
        return float(best - 3 * self.cost - odds)

    @property
    def least_shape_gain(self) -> float:
        return 0.0 if self.shape_is_free else self.least_gain

    @cached_property
    def weighted(self) -> list[tuple[float, Candidate]]:
        """The candidates that have weight, with the leader first."""
        scores = np.array([self.score(candidate) for candidate in self.candidates])
        odds = (np.exp(scores - scores.max()) - LEAST_ODDS).clip(0)
        order = np.argsort(-odds, kind="stable")
        return [(float(odds[i] / odds.sum()), self.candidates[i]) for i in order if odds[i]]

    @property
    def kinds(self) -> dict[str, float]:
        """The weight of each kind of prior, with the leading one first."""
        totals = Counter[str]()
        for weight, candidate in self.weighted:
            totals.update({candidate.kind: weight})
        return dict(totals.most_common())

    @property
    def is_plainly_normal(self) -> bool:
        """Whether the rows are so many that any material departure would have shown."""
        is_large = self.cost > DEPARTURE_COST * self.sample.setting.design_effect.of_squares
        return is_large and self.kinds.keys() == {"normal"}

    @property
    def reason(self) -> str:
        shares = "; ".join(f"{weight:.0%} to {each.description}" for weight, each in self.weighted)
        return f"The likelihood of {len(self.sample.rows):,} out-of-fold residuals gives {shares}."

    def merged(self) -> Candidate:
        """One mixture of all their components. A surface is scaled by the weight that has it."""
        if len(weighted := self.weighted) == 1:
            return weighted[0][1]
        mixtures = [(weight, self.sample.cautious(each)) for weight, each in weighted]
        degrees = sum(weight * each.mixture.degrees_of_freedom for weight, each in weighted)
        base = next((each.base for _, each in weighted if each.has_grid), None)
        merged = Candidate(Mixture.average(mixtures), self.sample.rows, base=base, degrees=degrees)
        # The odds of an effect concern only the candidates with a point mass.
        with_nulls = [(weight, each) for weight, each in weighted if each.mixture.has_null]
        for name, among in (("log_spread", weighted), ("slab_log_odds", with_nulls)):
            if holders := [(weight, each) for weight, each in among if getattr(each, name)]:
                share, best = sum(w for w, _ in holders) / sum(w for w, _ in among), holders[0][1]
                rows = replace(merged.rows, **{name: share * getattr(best.rows, name)})
                merged = replace(merged, rows=rows, **{name: getattr(best, name).scaled(share)})
        return merged
