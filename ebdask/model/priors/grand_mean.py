"""Shrinkage toward one mean for all rows: the rule that a run's gain is compared with."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.numerics.outliers import bulk_radius, is_gross
from ebdask.model.priors.residual_summary import ResidualSummary
from ebdask.model.rows import Observed


@dataclass(frozen=True)
class GrandMean:
    mean: float
    prior_variance: float
    bulk_radius: float

    @staticmethod
    def fit(rows: Observed) -> "GrandMean":
        """With the prior variance that minimises SURE."""
        mean = float(rows.estimate.mean())
        deviation = rows.estimate - mean
        pooled = ResidualSummary.of(deviation, rows.noise_variance, 0 * rows.fold).quadrature()
        return GrandMean(mean, pooled.minimise(pooled.sure), bulk_radius(deviation))

    def shrinkage(self, rows: Observed) -> Floats:
        gross = is_gross(replace(rows, prior_mean=np.array(self.mean)), self.bulk_radius)
        return ~gross * rows.noise_variance / (rows.noise_variance + self.prior_variance)

    def shrunk(self, rows: Observed) -> Floats:
        return rows.estimate - self.shrinkage(rows) * (rows.estimate - self.mean)
