"""Each metric pools its units. Any arms and metrics then inform each other about those means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebdask.model.rows import Pooled
from ebdask.model.structure.protocol import (
    Conditional,
    LeadingPattern,
    Members,
    MetricPrior,
    MetricRole,
    SharedErrors,
    Structure,
    by_block,
)
from ebdask.model.structure.units.calibration import Calibration
from ebdask.model.structure.units.pooling import Pooling, UnitRows


@dataclass(frozen=True)
class UnitStructure:
    #: By metric.
    poolings: tuple[Pooling, ...]
    calibrations: tuple[Calibration, ...]
    #: For the arms and metrics of one experiment.
    within: Structure | None

    blocks = staticmethod(by_block)

    def condition(self, members: Members, priors: Sequence[MetricPrior]) -> Conditional:
        pooled, errors = self.pool(members, priors)
        found = Conditional(np.zeros(len(members), np.float32))
        if self.within is not None:
            found = self.within.condition(members.about(pooled), self.pooled_priors(priors))
        return replace(found, pooled=pooled, shared_errors=errors)

    def pool(self, members: Members, priors: Sequence[MetricPrior]) -> tuple[Pooled, SharedErrors]:
        """Controls, and the rows of metrics without a fit, keep their prior means of NaN."""
        pooled = Pooled(np.full(len(members), np.nan), *np.zeros((3, len(members)), np.float32))
        errors = SharedErrors(*np.zeros((2, len(members)), np.float32))
        for metric, positions, rows, prior in members.by_metric(priors):
            pooling, calibration = self.poolings[metric], self.calibrations[metric]
            links = members.links_at(positions)
            informed = pooling.inform(UnitRows.of(rows, links, prior, pooling.process.window > 0))
            for name, values in vars(calibration.pooled(rows, informed)).items():
                getattr(pooled, name)[positions] = values
            # Each loading is a share of the posterior sd, as it would be under a normal prior.
            noise = rows.noise_variance * rows.noise.space.link_slope(rows.prior_mean) ** 2
            variance = informed.variance + informed.shock_variance
            kept = 1 - variance / (
                variance + np.where(np.isnan(rows.estimate + noise), np.inf, noise)
            )
            sd = np.sqrt(kept * variance) + 1e-300
            errors.unit_loading[positions] = np.minimum(informed.shared_error / sd, 1)
            errors.shock_loading[positions] = kept * np.sqrt(informed.shock_variance) / sd
        return pooled, errors

    def pooled_priors(self, own: Sequence[MetricPrior]) -> list[MetricPrior]:
        pairs = zip(own, self.calibrations, strict=True)
        return [MetricPrior(noise, calibration.prior) for (noise, _), calibration in pairs]

    def priors(self, own: Sequence[MetricPrior]) -> Sequence[MetricPrior]:
        pooled = self.pooled_priors(own)
        return self.within.priors(pooled) if self.within else pooled

    def role_of(self, metric: int) -> MetricRole:
        return self.within.role_of(metric) if self.within else MetricRole()

    def summary(self, metrics: Sequence[str]) -> dict[str, Any]:
        return self.within.summary(metrics) if self.within else {}

    def leading_patterns(self) -> list[LeadingPattern]:
        return self.within.leading_patterns() if self.within else []
