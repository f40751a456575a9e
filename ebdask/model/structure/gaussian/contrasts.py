"""What the other rows of an experiment show of a row's noise.

Some contrasts among an experiment's estimates are free of the row's own effect. Taking their
prediction of its noise out of its estimate leaves the best linear unbiased estimate of that effect,
with less noise. Under a normal prior, shrinking this gives exactly the joint posterior.

Under a richer prior the other effects may be far larger or smaller than usual. So their variances
get a common factor, from a few `scales`, and the contrasts say which is likely. Where another row
is extreme, the largest wins, and the row keeps nearly its own estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, distinct, positions_by_code
from ebdask.model.hashing import combine
from ebdask.model.noise.protocol import OK, PRIOR_ONLY
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.priors.mixture import softmax_and_logsumexp
from ebdask.model.rows import Adjustment
from ebdask.model.structure.gaussian.joint import Covariance, joint_posterior
from ebdask.model.structure.grids import Grid, arm_grids, metric_grids
from ebdask.model.structure.protocol import Members, MetricPrior

#: A row whose σ² is this many times its prior variance says nothing, and counts as unobserved.
MOST_NOISE_TO_SIGNAL = 1e6
#: The cost of a joint posterior grows as the cube of the arms. So many show the control's noise
#: almost as well as any number.
MOST_JOINT_ARMS = 24
#: Shares of a variance below this are lost to rounding.
LEAST_SHARE = 1e-9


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
            mean, variance = prior.cautious_moments(rows)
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


@dataclass(frozen=True)
class Correlations:
    """Each array has metrics on axis 0."""

    #: Between the effects of two arms of one experiment.
    arms: Floats
    #: With factors on axis 1. L·Lᵀ has the correlations between metrics, off its diagonal.
    effect_loadings: Floats
    noise_loadings: Floats

    def within_metrics(self) -> "Correlations":
        return Correlations(self.arms, self.effect_loadings[:, :0], self.noise_loadings[:, :0])


class MomentMatched(NamedTuple):
    """One normal likelihood with the moments of the mixture over scales, and its weights."""

    estimate: Floats
    variance: Floats
    correlation_sums: Floats
    scale_weights: Floats


class LikelihoodByScale(NamedTuple):
    """By scale and row: a normal likelihood for the row's effect, in the residuals' units."""

    estimate: Floats
    variance: Floats
    #: Each scale's log-likelihood, from the contrasts that are free of the row's own effect.
    log_likelihood: Floats
    #: The sum of the correlations of the row's posterior error with the other arms'.
    correlation_sums: Floats

    def averaged(self, weights: Floats) -> "MomentMatched":
        """Given each row's prior weights on the scales."""
        if len(weights) == 1:
            return MomentMatched(
                self.estimate[0], self.variance[0], self.correlation_sums[0], weights
            )
        weights, _ = softmax_and_logsumexp(np.log(weights + 1e-300) + self.log_likelihood)
        estimate = (weights * self.estimate).sum(axis=0)
        variance = (weights * (self.variance + (self.estimate - estimate) ** 2)).sum(axis=0)
        return MomentMatched(
            estimate, variance, (weights * self.correlation_sums).sum(axis=0), weights
        )


def contests_of(rows: Residuals | Members) -> Integers:
    """A number for each contest: the arms of one experiment, in one metric."""
    return distinct(combine([rows.experiment, rows.metric.astype(np.uint64)]))[1]


def is_unrepeated(rows: Residuals) -> Mask:
    """Where an arm has a metric twice, nothing says which shares its other rows' noise."""
    cells = combine([rows.experiment, rows.arm, rows.metric.astype(np.uint64)])
    ordered = np.sort(cells)
    return ~np.isin(cells, ordered[1:][ordered[1:] == ordered[:-1]])


def grids_of(rows: Residuals, across_metrics: bool) -> list[Grid]:
    if across_metrics:
        return metric_grids(rows.experiment, rows.arm, rows.metric, MOST_JOINT_ARMS)
    return arm_grids(contests_of(rows))


def covariances(rows: Residuals, grid: Grid, known: Correlations) -> tuple[Covariance, Covariance]:
    """The covariance of the effects, and that of the noise."""
    metric = grid.of(rows.metric).max(axis=0)
    effect, noise, loading = map(grid.of, (rows.effect_sd, rows.noise_sd, rows.control_loading))
    shared = known.arms[metric]
    return (
        Covariance(
            effect * shared**0.5, effect * (1 - shared) ** 0.5, known.effect_loadings[metric]
        ),
        Covariance(noise * loading, noise * np.sqrt(1 - loading**2), known.noise_loadings[metric]),
    )


def likelihood_from_block(
    rows: Residuals, known: Correlations, scales: Floats, across_metrics: bool
) -> LikelihoodByScale:
    """What each row's experiment says of its effect. Across metrics, no row may be repeated."""
    found = np.empty((4, len(scales), len(rows)))
    known = known if across_metrics else known.within_metrics()
    for grid in grids_of(rows, across_metrics):
        effects, noise = covariances(rows, grid, known)
        residual, is_observed = grid.of(rows.residual), grid.of(rows.is_observed)
        for index, scale in enumerate(scales):
            joint = joint_posterior(residual, is_observed, effects.scaled(scale), noise)
            # The effect's likelihood is its posterior divided by its prior.
            prior = scale * (effects.shared**2 + effects.own**2) + (grid.rows < 0)
            explained = np.maximum(1 - joint.variance / prior, LEAST_SHARE**1.5)
            estimate, total = joint.mean / explained, prior / explained
            logs = joint.log_likelihood[:, None] + (np.log(total) + estimate**2 / total) / 2
            each = estimate, joint.variance / explained, logs, joint.correlation_sums
            grid.put(np.array(each), found[:, index])
    return LikelihoodByScale(*found)


def as_adjustment(
    members: Members,
    priors: Sequence[MetricPrior],
    rows: Residuals,
    found: MomentMatched,
    odds: Floats | None,
) -> Adjustment:
    """The likelihoods as changes to the members' estimates and, by `odds`, to their priors."""
    given, estimate, variance = members.rows, found.estimate, found.variance
    factors = np.array([noise.variance_function(0.0) for noise, _ in priors])
    offset, left = np.zeros(len(members)), np.where(given.status == PRIOR_ONLY, np.inf, 1)
    status = given.status[rows.position]
    is_forecast = (status == PRIOR_ONLY) & (variance < 1 / LEAST_SHARE)
    is_adjusted = (status == OK) & rows.is_observed & (rows.noise_sd**2 > LEAST_SHARE)
    some = np.flatnonzero((is_forecast | is_adjusted) & (variance > 0))
    at, unit, is_forecast = rows.position[some], rows.unit[some], is_forecast[some]
    dispersion = variance[some] * unit**2 / factors[rows.metric[some]]
    left[at] = dispersion / np.where(is_forecast, 1, given.dispersion[at])
    own = np.where(is_forecast, 0, given.estimate[at])
    offset[at] = rows.centre[some] + unit * estimate[some] - left[at] * own
    if odds is None or len(found.scale_weights) == 1:
        return Adjustment(offset, left)
    log_odds = np.zeros((odds.shape[-1], len(members)), np.float32)
    for metric, some in positions_by_code(rows.metric):
        log_odds[:, rows.position[some]] = np.log(odds[metric].T @ found.scale_weights[:, some])
    return Adjustment(offset, left, log_odds)
