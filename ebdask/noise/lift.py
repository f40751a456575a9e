"""A lift whose σ is computed from its experiment's estimates: a relative one, or one of counts.

Its noise is Student's, or Gaussian if the degrees of freedom are infinite. Since σ depends on the
estimates, folds may share nothing that is fitted to it, and no prior mean may read it.
"""

from dataclasses import replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.noise.moderation import VariancePrior
from ebdask.noise.protocol import Estimates
from ebdask.noise.student import Student, degrees_parameters


class Lift(Student):
    def fitted(self, sample: Estimates, given: frozenset[str]) -> "Lift":
        unpooled = VariancePrior(degrees=0, scale=1, trend=0)
        is_counted = bool(given & {"trials", "exposure"})
        parameters = degrees_parameters(unpooled, sample) | {"is_stated": float(not is_counted)}
        return replace(self, parameters=parameters)

    @property
    def is_stated(self) -> bool:  # type: ignore[override]
        return bool(self.parameters["is_stated"])

    def inverse_sizes(self, rows: Estimates) -> Floats:
        return 1 / rows.ancillary[2]

    def spread_level(self, rows: Estimates) -> Floats:
        """σ² holds the experiment's level, on which the size of its lifts often depends."""
        return np.asarray(rows.dispersion)


FAMILY = Lift
