"""The rows of whole experiments as residuals on one scale, for the Gaussian model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.priors.mixture import moments
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed
from ebdask.model.structure.protocol import Members, MetricPrior

#: A row whose σ² is this many times its prior variance says nothing, and counts as unobserved.
MOST_NOISE_TO_SIGNAL = 1e6


@dataclass(frozen=True)
class Residuals(Columns):
    """For the rows that have a prior. Where one is observed, its two variances add up to 1."""

    #: The row's position among the `Members`.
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
    """One A serves all folds. Where A is uncertain it is its posterior mean, and so never 0."""
    log_weights, means, variances = prior.mixture.components(rows)
    for values in (prior.variance_quantiles, prior.fold_variances):
        if values is not None and len(values):
            return means[0], values.mean() * rows.spread * np.ones(len(rows))
    return moments(np.exp(log_weights), means, variances)
