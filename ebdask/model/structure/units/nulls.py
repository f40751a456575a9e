"""Units with no effect in any row, as most A/B tests are. The others' effects differ in scale.

Given its pooled mean, one row cannot show whether its effect is 0 or only small. The units' pooled
estimates can, so this mixture is fitted to whole units.
"""

from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
from scipy.special import expit, logit

from ebdask.base.arrays import Floats
from ebdask.model.priors.average import LEAST_ODDS, null_log_odds
from ebdask.model.priors.mixture import fit_weights, moments, softmax_and_logsumexp
from ebdask.model.priors.sparse import NULL_ROWS
from ebdask.model.structure.units.process import LeftOut, Process, Series
from ebdask.model.structure.units.windows import smoother

#: Factors on the process. The first stands for 0, which would have no precision matrix.
SCALES = np.array([1e-9, 0.25, 1, 4, 16, 64])
#: A scale that holds fewer units is dropped, since each costs a pass over the table.
LEAST_UNITS = 0.5


@dataclass(frozen=True)
class NullUnits:
    #: The nulls come first.
    scales: Floats
    weights: Floats
    #: The factor on the others' prior means, which were averaged with zeros.
    slope: float

    def left_out(self, rows: Series, mean: Floats, process: Process) -> tuple[LeftOut, Floats]:
        """About each prior `mean`, if the unit has effects; and the log Bayes factor for that."""
        each, logs = [], []
        for scale, weight, own in zip(
            self.scales, self.weights, self._series(rows, mean), strict=True
        ):
            found = smoother(own, process.scaled(scale))
            each.append(left := found.left_out())
            total = np.where(np.isfinite(rows.noise), left.variance + rows.noise, 1)
            squares = (own.residual - left.mean) ** 2 * np.isfinite(rows.noise)
            of_others = found.log_likelihoods[rows.unit] + (np.log(total) + squares / total) / 2
            logs.append(np.log(weight) + of_others)
        shares, of_effects = softmax_and_logsumexp(np.array(logs[1:]))
        means, variances, sums = np.array(each[1:]).transpose(1, 0, 2)
        centre, variance = moments(shares, means, variances)
        left = LeftOut(centre + (self.slope - 1) * mean, variance, (shares * sums).sum(axis=0))
        return left, of_effects - logs[0] + logit(self.weights[0])

    def log_likelihoods(self, rows: Series, mean: Floats, process: Process) -> Floats:
        """By scale and unit."""
        pairs = zip(self.scales, self._series(rows, mean), strict=True)
        return np.array([smoother(own, process.scaled(s)).log_likelihoods for s, own in pairs])

    def _series(self, rows: Series, mean: Floats) -> list[Series]:
        """The residuals about each component's mean."""
        seen = mean * np.isfinite(rows.noise)
        slopes = [0, *[self.slope] * (len(self.scales) - 1)]
        return [replace(rows, residual=rows.residual + (1 - slope) * seen) for slope in slopes]


def fit_null_units(
    rows: Series, mean: Floats, process: Process, is_asked_for: bool
) -> NullUnits | None:
    """None if the units are likelier without a point mass, by the odds of the `auto` prior."""
    pseudo_units = np.append(NULL_ROWS, np.zeros(len(SCALES) - 1))

    def logs_at(slope: float) -> Floats:
        return NullUnits(SCALES, SCALES, slope).log_likelihoods(rows, mean, process)

    share = fit_weights(logs_at(1.0), pseudo_units)[0][0]
    slopes = np.unique([1, *np.linspace(0, 1 / max(1 - share, 0.1), 4)]).tolist()
    tried = {slope: logs_at(slope) for slope in slopes}
    # Either may ignore prior means that are only noise, so that is no evidence of nulls.
    others, without = max(
        (fit_weights(tried[s][1:], pseudo_units[1:]) for s in (0, 1)), key=itemgetter(1)
    )
    fits = {slope: fit_weights(logs, pseudo_units) for slope, logs in tried.items()}
    slope = max(slopes, key=lambda slope: fits[slope][1])
    (weights, log_likelihood), units = fits[slope], tried[slope].shape[1]
    if not is_asked_for:
        shown = fit_weights(tried[slope], 0 * pseudo_units)[0][0]
        # The slope gains 1 by chance.
        chance = expit(log_likelihood - 1 - without + null_log_odds(shown, weights[0], units))
        if chance < LEAST_ODDS:
            return None
        weights = chance * weights + (1 - chance) * np.append(0, others)
    kept = (weights * units >= LEAST_UNITS) | np.isin(SCALES, SCALES[[0, 3]])
    weights = np.maximum(weights[kept], LEAST_UNITS / units)
    return NullUnits(SCALES[kept], weights / weights.sum(), slope)
