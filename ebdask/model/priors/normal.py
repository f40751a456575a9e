"""`prior="normal"`: μ ~ N(m(x), A), the rule of Ignatiadis and Wager (2019).

Each fold's A minimises a criterion, SURE by default, over that fold's rows. Beside it the prior
holds the uncertainty about A, so that intervals do not collapse when an estimate of A is 0. Under
noise whose likelihood needs more than squared residuals, as for rates, one A comes from the sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.noise.protocol import Distributions
from ebdask.model.numerics.outliers import bulk_radius, is_gross
from ebdask.model.priors.mixture import Mixture, best_variance
from ebdask.model.priors.prior import Prior, PriorRule
from ebdask.model.priors.sample import ASKED_FOR, NEGLIGIBLE_RANGE, ResidualSample
from ebdask.model.priors.variance import (
    LEAST_ROWS,
    Quadrature,
    ResidualSummary,
    VarianceEstimator,
    posterior_quantiles,
)
from ebdask.model.rows import Observed

#: SURE and the likelihood disagree when their estimates of A are this many of SURE's standard
#: errors apart. If one A suits all rows, that happens in about 1% of tables or fewer.
DISAGREEMENT = 2.5
#: Under `auto`, folds keep their own A unless its scatter adds more than this share to the risk.
TOLERATED_EXCESS_RISK = 0.001


def fit_normal(
    sample: ResidualSample, reason: str = ASKED_FOR, may_pool: bool = False
) -> PriorRule:
    from_sample = sample.prior("normal", sample.one_component, reason)
    if sample.rows.noise.squares_are_sufficient:
        return NormalRule(
            from_sample, sample.setting.criterion, may_pool, sample.setting.design_effect.of_squares
        )
    rows, quantiles = sample.rows, from_sample.variance_quantiles
    if may_pool:
        found = np.median(quantiles) if len(quantiles) else from_sample.mixture.variances[0]
        source = "likelihood"
    elif sample.setting.criterion == "sure":
        found, source = best_variance(rows, lambda a: _unbiased_risk(rows, a)), "SURE"
    else:
        found = best_variance(rows, lambda a: -Mixture.single(a).log_likelihood(rows))
        source = "likelihood"
    reason += f" One A serves all folds, from the {source} of {len(rows):,} rows."
    return replace(from_sample, mixture=Mixture.single(float(found)), reason=reason)


def _unbiased_risk(rows: Observed, prior_variance: float) -> float:
    """SURE under this noise, less the terms that are free of A."""
    noise = rows.noise

    def posterior(at: Observed) -> Distributions:
        return noise.posterior(at, *Mixture.single(prior_variance).components(at)[1:])[0]

    found = posterior(rows)
    terms = noise.risk_terms(rows, found.means[0], found.variances[0])
    slope = noise.stein_slope(rows, lambda at: posterior(at).means[0], terms.slope)
    return float(
        np.sum((found.means[0] - rows.estimate) ** 2 + 2 * terms.unbiased_variance * slope)
    )


@dataclass(frozen=True)
class NormalRule:
    #: The prior with the sample's likeliest A. It serves if the table has too few noisy rows.
    from_sample: Prior
    criterion: str
    #: Whether one A may replace the folds' own. `auto` allows it, and `normal` does not.
    may_pool: bool
    design_effect: float

    def solve(self, estimator: VarianceEstimator) -> Prior:
        if estimator.pooled.rows < LEAST_ROWS:
            return self.from_sample
        by_fold, reason = estimator.by_fold(self.criterion), self.from_sample.reason
        common, quantiles, source = _common_variance(estimator, self.criterion, self.design_effect)
        excess = _excess_risk(estimator.pooled, by_fold, common)
        if self.may_pool and excess > TOLERATED_EXCESS_RISK:
            by_fold = np.full(len(by_fold), common)
            reason += (
                f" The folds' own estimates of A would add {excess:.1%} to the error, so one A"
                f" from the {source} of all rows is used."
            )
        is_certain = np.ptp([*quantiles, *by_fold]) < NEGLIGIBLE_RANGE * common
        return replace(
            self.from_sample,
            reason=reason,
            fold_variances=by_fold,
            degrees_of_freedom=2.0 * len(np.unique(by_fold)),
            variance_quantiles=np.empty(0) if is_certain else quantiles,
            leverage=estimator.in_sample.rank / estimator.pooled.rows,
        )


def _common_variance(
    estimator: VarianceEstimator, criterion: str, design_effect: float
) -> tuple[float, Floats, str]:
    """One A from all rows, quantiles for the uncertainty about it, and the name of its source.

    The likelihood is the steadier estimator, so its posterior median comes first. But it follows
    the precise rows, and SURE the noisy ones, where most of the error lies. If the two disagree,
    no one A suits both, and SURE's gives less error. After an in-sample fit SURE is biased.
    The quantiles keep a flat prior on A, which errs toward wide intervals on few rows.
    """
    rows, likeliest, sure = estimator.pooled, estimator.estimate("reml"), estimator.estimate("sure")
    deviance, error = estimator.restricted_deviance(rows), rows.likelihood_standard_error(likeliest)
    quantiles = posterior_quantiles(deviance, likeliest, error, rows.rows, design_effect)
    sure_error = rows.sure_standard_error(max(sure, likeliest)) * design_effect**0.5
    agree = abs(sure - likeliest) <= DISAGREEMENT * sure_error
    if agree or criterion != "sure" or estimator.in_sample.rank > 0:
        noise = rows.rows / float(rows.counts @ (1 / rows.noise_variance))

        def penalised(variance: Floats) -> Floats:
            """Under a uniform prior on the shrinkage σ²/(A + σ²) (Daniels, 1999)."""
            return deviance(variance) + 4 * design_effect * np.log(variance + noise)

        plausible = posterior_quantiles(penalised, likeliest, error, rows.rows, design_effect)
        return float(np.median(plausible)), quantiles, "likelihood"
    # The quantiles move with the estimate. If that is 0, a tenth of each is added, so none is 0.
    moved = np.maximum(quantiles + sure - likeliest, 0) + (sure == 0) * quantiles / 10
    return sure, moved, "SURE"


def _excess_risk(rows: Quadrature, used: Floats, best: float) -> float:
    """The share of the risk that comes from shrinking by the `used` values of A, if `best` is true.

    With B(A) = σ²/(A + σ²), a row's risk is A·B(A) + (B(used) − B(A))²·(A + σ²).
    """
    total = best + rows.noise_variance
    shrinkage = rows.noise_variance / np.add.outer(used, rows.noise_variance)
    excess = np.mean((shrinkage - rows.noise_variance / total) ** 2 @ (rows.counts * total))
    least = rows.counts @ (best * rows.noise_variance / total)
    return float(excess / (least + excess)) if excess > 0 else 0.0


@dataclass(frozen=True)
class GrandMean:
    mean: float
    prior_variance: float
    bulk_radius: float

    @staticmethod
    def fit(rows: Observed) -> "GrandMean":
        """The rule without covariates: one mean for all rows, and the A that minimises SURE."""
        mean = float(rows.estimate.mean())
        deviation = rows.estimate - mean
        pooled = ResidualSummary.of(deviation, rows.noise_variance, 0 * rows.fold).quadrature()
        return GrandMean(mean, pooled.minimise(pooled.sure), bulk_radius(deviation))

    def shrinkage(self, rows: Observed) -> Floats:
        gross = is_gross(replace(rows, prior_mean=np.array(self.mean)), self.bulk_radius)
        return ~gross * rows.noise_variance / (rows.noise_variance + self.prior_variance)

    def shrunk(self, rows: Observed) -> Floats:
        return rows.estimate - self.shrinkage(rows) * (rows.estimate - self.mean)
