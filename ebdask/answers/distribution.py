"""The distribution of a table's true effects: the average of its rows' posteriors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ebdask.answers.keyed import KeyedSums, whole_clusters
from ebdask.answers.posteriors import posteriors_of
from ebdask.answers.scope import Scope, StoredRows, log, stored_rows
from ebdask.answers.totals.prior_error import BEND_Z
from ebdask.base.arrays import Additive, Floats
from ebdask.base.errors import InputError
from ebdask.engine.partitions import unzip
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.noise.scales import Scale
from ebdask.model.posterior.sketch import EffectSketch
from ebdask.model.rebuild import Moments


@dataclass(frozen=True)
class Distribution:
    """The true effects of one metric's rows, without their noise."""

    #: The pooled effect: their mean. With a `scale`, it is taken there and transformed back.
    mean: float
    #: The lower end of an interval for the mean of all effects like these, at the run's `level`.
    mean_lower: float
    #: Its upper end.
    mean_upper: float
    #: Their standard deviation, τ. With a `scale`, it is on that scale.
    sd: float
    #: The expected share of them above the run's `threshold`.
    share_above: float
    #: The expected share below it. Effects of exactly the threshold are in neither.
    share_below: float
    #: I² = τ²/(τ² + a typical noise variance): the share of the estimates' variance that is real.
    i_squared: float
    _sketch: EffectSketch = field(repr=False)
    _scale: Scale = field(repr=False)

    def cdf(self, x: Any) -> Any:
        """The share of true effects that are at most `x`, which is a number or an array."""
        given = np.asarray(x, np.float64)
        working = self._scale.working(given)
        # Beyond the range of a scale, all effects lie on one side.
        working = np.where(np.isnan(working), (given - self.mean) * np.inf, working)
        return np.vectorize(self._sketch.cdf, [float])(working)[()]

    def quantile(self, q: Any) -> Any:
        """The effect that a share `q` of them do not exceed, for a number or an array."""
        shares = np.asarray(q, np.float64)
        if not np.all((shares > 0) & (shares < 1)):
            raise InputError("A quantile's share must be between 0 and 1, such as 0.95.")
        return self._scale.reported(np.vectorize(self._sketch.quantile, [float])(shares))[()]


class Sums(NamedTuple):
    """Over the rows. Means are measured from the table's centre, and T = A + σ²."""

    rows: float
    above: float
    below: float
    #: The posterior means, and the effects' expected squares with the prior taken as known.
    mean: float
    square: float
    #: Σ B and Σ (1 − B)², for the shrinkage B.
    shrinkage: float
    kept_squares: float
    prior_mean: float
    prior_square: float
    #: Σ 1/T, Σ A/T and Σ A²/T.
    precision: float
    reliability: float
    reliable_variance: float
    #: Over the noisy rows: their count, Σ 1/σ² and Σ 1/σ⁴.
    noisy: float
    own_precision: float
    own_precision_squares: float
    #: Their estimates less their posterior means, and the variance of that, Σ σ²·B.
    removed: float
    removed_variance: float


@dataclass(frozen=True)
class _Summary(Additive):
    sums: Floats
    #: Empty for a partition without rows of the metric.
    sketches: dict[str, EffectSketch]
    #: Where rows are independent: the sums of products of their `_influences`.
    products: Floats


def distribution(scope: Scope) -> Distribution:
    model, chunks, caveat = posteriors_of(scope.run, scope.light)
    if caveat:
        log.warning("%s", caveat)
    about = model, scope.light, scope.name, scope.metric_column
    parts = chunks.map_with(_summarise, stored_rows(scope.run).tasks, *about)
    summaries, clusters = unzip(parts.keep())
    [summary] = summaries.merged(_Summary.merge).collect()
    sums, products, count = Sums(*summary.sums.tolist()), summary.products, summary.sums[0]
    if not count:
        raise InputError("The run has no rows of that metric, so it has no effects to describe.")
    if scope.has_clusters:
        products, count = whole_clusters(clusters).reduce(_cluster_products, _added)

    variance, tail = _variance_of_the_mean(sums), (1 - scope.summary["options"]["level"]) / 2
    mean, margin = sums.mean / sums.rows, -ndtri(tail) * np.sqrt(variance)
    # The last term is what REML adds for the mean's own error.
    spread = max(sums.square / sums.rows - mean**2, 0) + sums.kept_squares / sums.rows * variance
    mean += scope.own.grand_mean.mean
    limits = mean - margin, mean + margin
    if scope.model.rule.folds > 1 or scope.has_clusters:  # Otherwise it is the textbook's.
        degrees, weights = max(count - 1, 1), _influence_weights(sums)
        robust = weights @ products @ weights * count / degrees
        bias = _bias(sums) * scope.has_unbiased_estimates
        margin = -stdtrit(degrees, tail) * np.sqrt(max(variance, robust) + bias**2)
        no_effect = scope.model.reporting.threshold if scope.may_have_no_effects else mean
        limits = min(mean - margin, no_effect), max(mean + margin, no_effect)

    noise = _typical_noise(sums)
    i_squared = spread / (spread + noise) if spread + noise > 0 else 0.0
    pooled = np.clip([mean, *limits], *scope.own.noise.space.support)
    pooled, sd = scope.scale.reported(pooled), np.sqrt(spread)
    if scope.model.roles.is_relative:  # As in the output, these are the moments of the lift itself.
        expected, sd = scope.scale.reported_moments(np.array(mean), sd)
        pooled += expected - pooled[0]
    return Distribution(
        mean=float(pooled[0]),
        mean_lower=float(pooled[1]),
        mean_upper=float(pooled[2]),
        sd=float(sd),
        share_above=sums.above / sums.rows,
        share_below=sums.below / sums.rows,
        i_squared=float(i_squared),
        _sketch=summary.sketches[""],
        _scale=scope.scale,
    )


def _summarise(
    chunk: ObservedChunk,
    stored: StoredRows,
    rebuilt: FittedModel,
    model: FittedModel,
    name: str,
    metric_column: str | None,
) -> tuple[_Summary, KeyedSums]:
    own, sketches, of_posteriors = model.metrics[name], [], np.zeros(4)
    centre, threshold = own.grand_mean.mean, model.reporting.threshold
    for _, _, posterior in rebuilt.posteriors(chunk, [name]):
        sketches += [own.sketch(posterior)] if len(posterior.rows) else []
        above, at_least, _ = posterior.sides(threshold)
        mean, variance = (
            posterior.mean - centre,
            posterior.unless_exact(posterior.plug_in.variance, 0.0),
        )
        of_posteriors += above.sum(), np.sum(1 - at_least), mean.sum(), np.sum(mean**2 + variance)

    stored = stored.of_metric(metric_column, name)
    rows = stored.moments(model)
    precision, influences = _influences(rows, centre)
    prior_mean, variance, own_precision = (
        rows.prior_mean - centre,
        rows.prior_variance,
        1 / rows.noise_variance[rows.is_noisy],
    )
    reliability = variance * precision
    sums = [len(rows), *of_posteriors, np.sum(1 - reliability), reliability @ reliability]
    sums += [
        prior_mean.sum(),
        prior_mean @ prior_mean,
        precision.sum(),
        reliability.sum(),
        reliability @ variance,
    ]
    sums += [len(own_precision), own_precision.sum(), own_precision @ own_precision]
    removed = rows.estimate - rows.mean, rows.noise_variance * (1 - reliability)
    sums += [each[rows.is_noisy].sum() for each in removed]
    merged = {"": EffectSketch.merge(sketches)} if sketches else {}
    clusters = stored.clusters(model)
    by_cluster = KeyedSums(np.empty(0, np.uint64), influences[:, :0])
    if clusters is not None:
        by_cluster = KeyedSums.of(clusters, list(influences))
    return _Summary(np.array(sums), merged, influences @ influences.T), by_cluster


def _influences(rows: Moments, centre: float) -> tuple[Floats, Floats]:
    """Each row's 1/T; and down axis 0, what `_influence_weights` combine into its part of the mean.

    A row adds its own shrunken estimate, and through its score r/T it moves all the prior means.
    """
    total = rows.prior_variance + rows.noise_variance
    precision = np.divide(1, total, np.zeros(len(rows)), where=rows.has_data & (total > 0))
    score = precision * np.where(rows.has_data, rows.estimate - rows.prior_mean, 0)
    shrunk = rows.prior_mean - centre + rows.prior_variance * score
    return precision, np.array([np.ones(len(rows)), shrunk, score])


def _influence_weights(sums: Sums) -> Floats:
    return np.array([-sums.mean / sums.rows, 1, _pull(sums)]) / sums.rows


def _pull(sums: Sums) -> float:
    """How far a unit of score moves the sum of the posterior means, through the prior means."""
    return sums.shrinkage / sums.precision if sums.precision else 0.0


def _variance_of_the_mean(sums: Sums) -> float:
    """By the model. Without covariates it is 1/Σ(1/T), as in a random-effects meta-analysis."""
    pull = _pull(sums)
    of_covariates = max(sums.prior_square - sums.prior_mean**2 / sums.rows, 0)
    of_residuals = sums.reliable_variance + 2 * pull * sums.reliability + pull**2 * sums.precision
    return (of_covariates + of_residuals) / sums.rows**2


def _bias(sums: Sums) -> float:
    """Where effects go with the precision, the estimates' plain mean differs beyond chance."""
    by_chance = max(
        sums.removed_variance - sums.shrinkage * _pull(sums), 0.01 * sums.removed_variance
    )
    return sums.removed / sums.rows * (sums.removed**2 > BEND_Z**2 * by_chance)


def _typical_noise(sums: Sums) -> float:
    """Higgins and Thompson's (2002) (k − 1)·Σw/((Σw)² − Σw²), for w = 1/σ²."""
    if sums.noisy < 2:
        return sums.noisy and 1 / sums.own_precision
    spread = sums.own_precision - sums.own_precision_squares / sums.own_precision
    return (sums.noisy - 1) / max(spread, 1e-15 * sums.own_precision)


def _cluster_products(clusters: KeyedSums) -> tuple[Floats, int]:
    return clusters.sums @ clusters.sums.T, len(clusters)


def _added(parts: list[tuple[Floats, int]]) -> tuple[Floats, int]:
    products, counts = zip(*parts, strict=True)
    return np.sum(products, axis=0), sum(counts)
