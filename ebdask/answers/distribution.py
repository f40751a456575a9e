"""The distribution of a table's true effects: the average of its rows' posteriors."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import ndtri, stdtrit

from ebdask.answers.keyed import KeyedSums, whole_clusters
from ebdask.answers.pooled import PooledSums, influences
from ebdask.answers.posteriors import with_posteriors
from ebdask.answers.scope import Scope, StoredRows
from ebdask.base.arrays import Additive, Floats, merge_by_key
from ebdask.base.errors import InputError
from ebdask.base.summary import has_several_metrics
from ebdask.engine.partitions import unzip
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.noise.scales import Scale
from ebdask.model.posterior.sketch import EffectSketch

#: The report of a table with up to so many rows states its pooled effect.
SMALL_TABLE = 2_000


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
    #: The expected share of them above the run's `threshold`: the mean of `prob_above`.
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
        shares = np.vectorize(self._sketch.cdf, [float])(working)
        return np.where(np.isnan(given), np.nan, shares)[()]

    def quantile(self, q: Any) -> Any:
        """The effect that a share `q` of them do not exceed, for a number or an array."""
        shares = np.asarray(q, np.float64)
        if not np.all((shares > 0) & (shares < 1)):
            raise InputError("A quantile's share must be between 0 and 1, such as 0.95.")
        return self._scale.reported(np.vectorize(self._sketch.quantile, [float])(shares))[()]


@dataclass(frozen=True)
class _Summary(Additive):
    pooled: PooledSums
    #: From the output: Σ `prob_above`, Σ `prob_below`, and the effects' sum and sum of squares.
    reported: Floats
    #: By metric, so it is empty for a partition without rows of ours.
    sketches: dict[str, EffectSketch]
    #: The sums of products of the rows' `influences`.
    products: Floats


def distribution(scope: Scope) -> Distribution:
    parts = with_posteriors(
        scope, [scope.name], _summarise, scope.light, scope.name, scope.metric_column
    )
    summaries, clusters = unzip(parts.keep())
    [summary] = summaries.merged(_Summary.merge).collect()
    pooled, products, count = summary.pooled, summary.products, summary.pooled.rows
    if not count:
        raise InputError("The run has no rows of that metric, so it has no effects to describe.")
    if scope.has_clusters:
        products, count = whole_clusters(clusters).reduce(_cluster_products, _added)

    limits = np.clip(
        _mean_and_limits(pooled, products, count, scope), *scope.own.noise.space.support
    )
    (mean, lower, upper), variance = scope.scale.reported(limits).tolist(), pooled.variance
    above, below, expected, square = (summary.reported / pooled.rows).tolist()
    if scope.model.roles.is_relative:  # As in the output, these are the moments of the lift itself.
        lower, upper = lower + expected - mean, upper + expected - mean
        mean, variance = expected, max(square - expected**2, 0)
    shares = above, below, float(pooled.i_squared)
    sketch = summary.sketches[scope.name]
    if scope.own.prior.null_variance and pooled.noisy:
        sketch = sketch.with_doubtful_zeros_spread(pooled.typical_noise**0.5)
    return Distribution(mean, lower, upper, float(variance) ** 0.5, *shares, sketch, scope.scale)


def _mean_and_limits(
    pooled: PooledSums, products: Floats, clusters: float, scope: Scope
) -> list[float]:
    """On the working scale. An in-sample fit of independent rows has the textbook's interval."""
    mean, upper = pooled.mean + scope.own.grand_mean.mean, (1 + scope.model.reporting.level) / 2
    if scope.model.rule.folds == 1 and not scope.has_clusters:
        margin = ndtri(upper) * pooled.variance_of_the_mean**0.5
        return [mean, mean - margin, mean + margin]
    degrees, bias = max(clusters - 1, 1), pooled.bias * scope.has_unbiased_estimates
    robust = pooled.robust_variance_of_the_mean(products) * clusters / degrees
    margin = stdtrit(degrees, upper) * np.sqrt(max(pooled.variance_of_the_mean, robust) + bias**2)
    no_effect = scope.model.reporting.threshold if scope.may_have_no_effects else mean
    return [mean, min(mean - margin, no_effect), max(mean + margin, no_effect)]


def with_pooled_effect(run: Run) -> Run:
    """For the report of a small table, such as a meta-analysis. It takes one more pass."""
    summary, statuses = run.summary, run.summary["rows_by_status"]
    if (
        has_several_metrics(summary)
        or summary["rows"] > SMALL_TABLE
        or not statuses["ok"]
        or summary["prior"]["name"] == "none"
    ):
        return run
    found = distribution(Scope.of(run, None))
    pooled = [found.mean, found.mean_lower, found.mean_upper, found.i_squared]
    return replace(run, exhibits=run.exhibits | {"pooled": pooled})


def _summarise(
    stored: StoredRows,
    chunk: ObservedChunk,
    rebuilt: FittedModel,
    model: FittedModel,
    name: str,
    metric_column: str | None,
) -> tuple[_Summary, KeyedSums]:
    own, sketches, means, squares = model.metrics[name], [], 0.0, 0.0
    centre = own.grand_mean.mean
    for _, _, posterior in rebuilt.posteriors(chunk, [name]):
        sketches += [{name: own.sketch(posterior)}] if len(posterior.rows) else []
        mean, variance = posterior.mean - centre, posterior.plug_in.variance
        means += mean.sum()
        squares += mean @ mean + posterior.unless_exact(variance, 0.0).sum()

    stored = stored.of_metric(metric_column, name)
    rows, clusters = stored.moments(model), stored.clusters(model)
    each, by_cluster = influences(rows, centre), KeyedSums(np.empty(0, np.uint64), np.empty((3, 0)))
    if clusters is not None:
        by_cluster = KeyedSums.of(clusters, list(each))
    pooled, merged = (
        PooledSums.of(rows, centre, means, squares),
        merge_by_key(sketches, EffectSketch.merge),
    )
    return _Summary(pooled, _reported_sums(stored.output), merged, each @ each.T), by_cluster


def _reported_sums(output: pa.Table) -> Floats:
    """Formats 1 and 2 lack `prob_below`. Where it is the lesser, `lfsr` stands in for it."""
    above, lesser, mean, sd = (
        output[n].to_numpy() for n in ("prob_above", "lfsr", "posterior_mean", "posterior_sd")
    )
    below = np.where(above > 0.5, lesser, 1 - lesser)
    if "prob_below" in output.column_names:
        below = output["prob_below"].to_numpy()
    return np.array(
        [above.sum(), np.minimum(below, 1 - above).sum(), mean.sum(), mean @ mean + sd @ sd]
    )


def _cluster_products(clusters: KeyedSums) -> tuple[Floats, int]:
    return clusters.sums @ clusters.sums.T, len(clusters)


def _added(parts: list[tuple[Floats, int]]) -> tuple[Floats, int]:
    products, counts = zip(*parts, strict=True)
    return np.sum(products, axis=0), sum(counts)
