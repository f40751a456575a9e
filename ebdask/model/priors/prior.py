"""A fitted prior, and the rule that produces one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.base.summary import PriorSummary
from ebdask.model.priors.mean_error import MeanError
from ebdask.model.priors.mixture import Mixture, moments
from ebdask.model.priors.no_signal import NoSignal
from ebdask.model.priors.surface import Surfaces
from ebdask.model.priors.variance import VarianceEstimator
from ebdask.model.rows import Observed


@dataclass(frozen=True)
class Prior:
    name: str
    reason: str
    mixture: Mixture
    #: The distance from the prior mean that nearly all estimates stay within.
    bulk_radius: float
    #: With one component: equally likely values of A, for intervals to average over. Else empty.
    variance_quantiles: Floats
    #: With one component: an A for each fold, which is used instead of the mixture's variance.
    fold_variances: Floats | None = None
    surfaces: Surfaces | None = None
    #: For intervals, a variance for the point mass when it was inferred rather than asked for.
    null_variance: float = 0.0
    #: E[(μ − m)⁴] / A², which robust intervals use.
    kurtosis: float = 3.0
    #: For an in-sample fit, the mean leverage of a row on its own prior mean.
    leverage: float = 0.0
    #: What intervals and probabilities allow for in the prior means themselves.
    mean_error: MeanError | None = None
    #: What probabilities also allow for, if the table is hard to tell from noise.
    no_signal: NoSignal | None = None
    #: For counts, the sampling variance of the training rows' overall rate. It is added to each
    #: component's, so that where events are very rare a row's own event still counts in full.
    overall_rate_variance: float = 0.0
    #: For intervals and probabilities, the least variance of any component but a point mass.
    least_variance: float = 0.0
    #: The parameters that the mixture took from the rows. The stated risk pays for them.
    degrees_of_freedom: float = 0.0
    #: Models of formats 1 and 2 report `shrinkage` as the share of the residual that is removed.
    has_plain_shrinkage: bool = False
    #: Set if each row brings an `OwnMixture` in place of `mixture`: the prior of a row on its own.
    marginal: "Prior | None" = None

    def components(self, rows: Observed) -> tuple[Floats, Floats, Floats]:
        """As `Mixture.components`, with any variances by fold or mixtures by row."""
        if self.marginal is not None:
            assert rows.own_mixture is not None
            return rows.own_mixture.components(rows.prior_mean)
        log_weights, means, variances = self.mixture.components(rows)
        if self.fold_variances is not None:
            variances = (self.fold_variances[rows.fold] * rows.spread)[None]
        return log_weights, means, variances

    def variance(self, rows: Observed) -> Floats:
        """Of each row's effect, before anything is seen of it."""
        log_weights, means, variances = (self.marginal or self).components(rows)
        is_slab = np.arange(len(log_weights))[:, None] >= (self.marginal or self).mixture.has_null
        variances = variances + is_slab * self.overall_rate_variance
        return moments(np.exp(log_weights), means, variances)[1]

    def cautious_moments(self, rows: Observed) -> tuple[Floats, Floats]:
        """The mean and the variance. One A serves all folds, and if uncertain it is never 0."""
        log_weights, means, variances = self.mixture.components(rows)
        for values in (self.variance_quantiles, self.fold_variances):
            if values is not None and len(values):
                return means[0], values.mean() * rows.spread * np.ones(len(rows))
        return moments(np.exp(log_weights), means, variances)

    @property
    def from_sample(self) -> "Prior":
        """A prior that needs no more than the sample is its own `PriorRule`."""
        return self

    def solve(self, estimator: VarianceEstimator) -> "Prior":
        return self

    def summary(self) -> PriorSummary:
        applied = None if self.fold_variances is None else self.fold_variances.tolist()
        return PriorSummary(name=self.name, reason=self.reason, applied_variances=applied)


class PriorRule(Protocol):
    """What a sample of rows decides about a prior. The whole table may then refine its variance."""

    @property
    def from_sample(self) -> Prior:
        """It has the final surfaces and bulk radius, which the pass over every row needs."""

    def solve(self, estimator: VarianceEstimator) -> Prior:
        """The finished prior, given that pass's summary of every row."""
