"""A lift whose σ depends on its experiment's estimates: a relative one, or one of counts.

It is Student's, or Gaussian if the degrees of freedom are infinite. Two more ancillary columns hold
what follows from the estimates: a factor on s², and a level. No prior mean may read either, and nor
may anything that the folds share.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from ebdask.base.arrays import Floats
from ebdask.model.noise.moderation import VariancePrior
from ebdask.model.noise.protocol import Estimates, Noise, StatedErrors
from ebdask.model.noise.student import Student, degrees_parameters

#: The prior variance of a difference of rates is proportional to one of these powers of V(rate): 0
#: if lifts add to a rate, and 2 if they multiply it, which is usual. So many rows choose it.
POWERS, USUAL_POWER, POWER_SD, POWER_ROWS = np.linspace(0, 2, 9), 2.0, 1.0, 10_000
#: The values of A over the median σ² that its likelihood is averaged over.
SIGNALS_TO_NOISE = np.geomspace(0.01, 1e4, 60)


class Lift(Student):
    @property
    def ancillary_names(self) -> tuple[str, ...]:
        return *super().ancillary_names, "variance_factor", "level"

    def fitted(self, sample: Estimates, given: frozenset[str]) -> "Lift":
        parameters = degrees_parameters(VariancePrior(degrees=0, scale=1, trend=0), sample)
        if np.isfinite(sample.ancillary[1]).any():
            parameters = dict(super().fitted(sample, given).parameters)
        is_counted = bool(given & {"trials", "exposure"})
        parameters |= {"is_stated": float(not is_counted), "level_power": 0.0, "typical_level": 1.0}
        return self.with_parameters(**parameters)

    def calibrated(self, rows: Estimates, mean: Floats | float) -> Noise:
        """A dispersion and the power of the level each depend on the other, so they take turns."""
        found = self._with_level_power(rows, mean)
        for _ in range(2 * ("fits_dispersion" in self.parameters)):
            inflated = Student.calibrated(found, rows, mean)
            assert isinstance(inflated, Lift)
            found = inflated._with_level_power(inflated.corrected(rows, mean), mean)
        return found

    def _with_level_power(self, rows: Estimates, mean: Floats | float) -> "Lift":
        """For differences of rates: the posterior mean of the power of V(rate) that A follows."""
        if self.parameters["is_relative"]:
            return self
        squares, noise = ((rows.estimate - mean) ** 2)[:POWER_ROWS], rows.dispersion[:POWER_ROWS]
        level = rows.ancillary[4][:POWER_ROWS]
        typical, logs = float(np.median(level)), []
        variances = np.median(noise) * SIGNALS_TO_NOISE[:, None]
        for power in POWERS:
            total = noise + variances * (level / typical) ** power
            logs.append(logsumexp(-np.sum(np.log(total) + squares / total, axis=1) / 2))
        weights = softmax(np.array(logs) - ((POWERS - USUAL_POWER) / POWER_SD) ** 2 / 2)
        return self.with_parameters(level_power=float(weights @ POWERS), typical_level=typical)

    def prior_unit(self, rows: Estimates, mean: Floats) -> Floats | float:
        if not (power := self.parameters["level_power"]):
            return 1.0
        return np.asarray(
            np.nan_to_num(rows.ancillary[4] / self.parameters["typical_level"], nan=1) ** power
        )

    @property
    def stated(self) -> StatedErrors | None:
        return self if self.parameters["is_stated"] else None

    def dispersion(self, parsed: Estimates) -> Floats:
        return np.asarray(super().dispersion(parsed) * parsed.ancillary[3])

    def own_squares(self, rows: Estimates) -> Floats:
        return np.asarray(super().own_squares(rows) * rows.ancillary[3])

    def inverse_sizes(self, rows: Estimates) -> Floats:
        return 1 / rows.ancillary[2]

    def spread_level(self, rows: Estimates) -> Floats:
        return rows.ancillary[4]


FAMILY = Lift
