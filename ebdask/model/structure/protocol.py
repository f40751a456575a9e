"""The rows of whole experiments with their prior means, and their residuals on one scale."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, positions_by_code
from ebdask.model.noise.protocol import CONTROL, PRIOR_ONLY, Noise
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.quantiles import moments
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Adjustment, Observed

#: A row whose σ² is this many times its prior variance says nothing, and counts as unobserved.
MOST_NOISE_TO_SIGNAL = 1e6


class MetricPrior(NamedTuple):
    noise: Noise
    prior: Prior


@dataclass(frozen=True)
class Members(Columns):
    experiment: Hashes
    #: The id's hash, which an arm's metrics share.
    arm: Hashes
    #: A place among the metrics that have a fit, or −1.
    metric: Integers
    #: As in `Lifts`.
    control_loading: Floats
    noise_sign: Integers | None
    #: Their `noise` is only the family. Each metric has its own parameters.
    rows: Observed

    def with_adjustment(self, adjustment: Adjustment) -> "Members":
        return replace(self, rows=replace(self.rows, adjustment=adjustment))

    def by_metric(
        self, priors: Sequence[MetricPrior]
    ) -> Iterator[tuple[int, Integers, Observed, Prior]]:
        """Each fitted metric, with the positions of its rows but for controls, those, its prior."""
        codes = np.where(self.rows.status == CONTROL, -1, self.metric)
        for metric, positions in positions_by_code(codes):
            noise, prior = priors[metric]
            yield metric, positions, replace(self.rows.take(positions), noise=noise), prior


@dataclass(frozen=True)
class Residuals(Columns):
    """For the rows that have a prior. Where one is observed, its two variances add up to 1."""

    #: Among the members.
    position: Integers
    experiment: Hashes
    arm: Hashes
    metric: Integers
    control_loading: Floats
    is_observed: Mask
    #: The estimate is centre + unit·residual.
    centre: Floats
    unit: Floats
    residual: Floats
    effect_sd: Floats
    #: Negative where the noise has the opposite sign to that of the input's estimates.
    noise_sd: Floats

    @staticmethod
    def of(members: Members, priors: Sequence[MetricPrior]) -> "Residuals":
        """Gross outliers count as unobserved, so that they do not spoil the other rows."""
        values, is_observed = np.zeros((3, len(members))), np.zeros(len(members), bool)
        for _, positions, rows, prior in members.by_metric(priors):
            mean, variance = _prior_moments(rows, prior)
            noise = rows.noise_variance
            is_observed[positions] = (
                (rows.status != PRIOR_ONLY)
                & (noise < MOST_NOISE_TO_SIGNAL * variance)
                & ~is_gross(rows, prior.bulk_radius)
            )
            for row, found in zip(values, (mean, variance, noise), strict=True):
                row[positions] = found
        kept = np.flatnonzero(values[1] > 0)
        (centre, variance, noise), is_observed = values.take(kept, axis=1), is_observed[kept]
        noise = np.where(is_observed, noise, 0)
        unit = np.sqrt(variance + noise)
        residual = np.where(is_observed, members.rows.estimate[kept] - centre, 0) / unit
        keys = members.experiment[kept], members.arm[kept], members.metric[kept]
        sign = 1 if members.noise_sign is None else members.noise_sign[kept]
        scaled = centre, unit, residual, np.sqrt(variance) / unit, sign * np.sqrt(noise) / unit
        loading = members.control_loading[kept].astype(np.float64)
        return Residuals(kept, *keys, loading, is_observed, *scaled)


def _prior_moments(rows: Observed, prior: Prior) -> tuple[Floats, Floats]:
    """With one A for all folds, and its posterior mean where it is uncertain, so it is never 0."""
    log_weights, means, variances = prior.mixture.components(rows)
    for values in (prior.variance_quantiles, prior.fold_variances):
        if values is not None and len(values):
            return means[0], values.mean() * rows.spread * np.ones(len(rows))
    return moments(np.exp(log_weights), means, variances)
