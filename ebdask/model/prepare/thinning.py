"""A huge experiment's arms all share its control's noise, so a fit counts only some of them.

The same goes for a huge unit, whose rows share its level.
"""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Hashes, Mask
from ebdask.model.hashing import mix
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.rows import DesignEffect

#: An experiment keeps about this many times the median experiment's arms, and at least so many.
MOST_OVER_MEDIAN, LEAST_ARMS = 5, 15


@dataclass(frozen=True)
class Thinning:
    #: By experiment: the share of its arms that count. Most tables have none.
    shares: dict[int, float]
    #: The mean number of arms that count in a row's experiment.
    arms: float = np.inf

    @staticmethod
    def of(experiment: Hashes) -> "Thinning":
        keys, sizes = np.unique(experiment, return_counts=True)
        kept = np.minimum(sizes, max(MOST_OVER_MEDIAN * np.median(sizes), LEAST_ARMS))
        huge = kept < sizes
        shares = dict(zip(keys[huge].tolist(), (kept / sizes)[huge].tolist(), strict=True))
        return Thinning(shares, float(kept @ kept / kept.sum()) if shares else np.inf)

    def counts(self, experiment: Hashes, arm: Hashes) -> Mask:
        """`arm` is a hash of the id's hash, as in `Links`."""
        if not self.shares:
            return np.ones(len(arm), bool)
        keys = np.array(list(self.shares), np.uint64)
        place = np.searchsorted(keys, experiment).clip(max=len(keys) - 1)
        share = np.where(keys[place] == experiment, np.array([*self.shares.values()])[place], 2)
        return np.asarray(mix(~arm) * 2.0**-64 < share)

    def thinned(self, rows: ParsedRows) -> ParsedRows:
        return rows.where(self.counts(rows.fold_key, mix(rows.id_key))) if self.shares else rows

    def design_effect(self, of_all: DesignEffect) -> DesignEffect:
        """It cannot exceed the number of arms."""
        return DesignEffect(*(min(effect, self.arms) for effect in of_all))
