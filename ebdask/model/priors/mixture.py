"""A prior as a mixture of a few components, fitted by maximising the marginal likelihood.

Components are normal or, under other noise, the conjugate distribution with the same moments.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.numerics.search import maximise_by_scoring, minimise_from_grid
from ebdask.model.rows import Observed

#: Precisions of a normal penalty about the start. Informative data outweigh it, and with a weak
#: signal it keeps the fit near its start.
WEIGHT_PENALTY, VARIANCE_PENALTY, SHIFT_PENALTY = 1 / 9, 1 / 6, 1
#: Bounds on the search, far beyond what the penalty allows. They only prevent overflow.
MOST_MOVE, MOST_LOG_VARIANCE_RISE = 15, 25


@dataclass(frozen=True)
class Mixture:
    """Component k has its weight, mean slope·m + offsets[k]·√s and variance variances[k]·s.

    Here m is a row's prior mean, and s its factor on the variances: `Observed.spread`, often 1.
    Where effects are bounded, the noise bends the offsets to stay inside.
    """

    weights: Floats
    variances: Floats
    #: One for each component, or one for all.
    offsets: Floats = field(default_factory=lambda: np.zeros(1))
    #: With a point mass of weight w it starts at 1/(1 − w), since m averages effects with zeros.
    #: In an average of mixtures, each component has its own.
    slope: float | Floats = 1.0
    #: Whether component 0 is instead a point mass at zero. The others are then "the slab".
    has_null: bool = False

    @staticmethod
    def single(variance: float) -> "Mixture":
        return Mixture(np.ones(1), np.array([variance]))

    @staticmethod
    def average(parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        """By these relative weights. Components that recur are joined, as are the point masses."""
        tables = []
        for _, part in parts:
            is_slab = np.arange(len(part.weights)) >= part.has_null
            table = np.broadcast_arrays(is_slab, part.variances, part.offsets, part.slope)
            tables.append(np.array(table) * is_slab)
        # Sorted, a point mass comes first.
        (is_slab, *shape), place = np.unique(np.hstack(tables), axis=1, return_inverse=True)
        weights = np.bincount(place.ravel(), np.concatenate([w * m.weights for w, m in parts]))
        variances, offsets, slopes = (np.array(values) for values in shape)
        slope = float(slopes[-1]) if np.ptp(slopes[is_slab > 0]) == 0 else slopes
        return Mixture(weights / weights.sum(), variances, offsets, slope, not is_slab[0])

    def symmetrised(self) -> "Mixture":
        """Averaged with its mirror image."""
        return Mixture.average([(1, self), (1, replace(self, offsets=0.0 - self.offsets))])

    @property
    def degrees_of_freedom(self) -> float:
        """Two for each variance, as in James and Stein's rule; on a grid, one for each weight."""
        return float(max(2 * len(np.unique(self.variances)), len(self.weights)))

    @property
    def is_centred(self) -> bool:
        """Whether every component has mean m."""
        return not self.has_null and not self.offsets.any()

    def components(self, rows: Observed) -> tuple[Floats, Floats, Floats]:
        """Log weights, means and variances, each broadcastable to (components, rows)."""
        spread, log_weights = rows.spread, np.log(self.weights)[:, None]
        variances, means = self.variances[:, None] * spread, rows.prior_mean[None]
        if not self.is_centred:
            shifts = self.offsets[:, None] * np.sqrt(spread)
            means = np.reshape(self.slope, (-1, 1)) * means
            means, variances = rows.noise.space.shifted(means, variances, shifts)
            means = np.broadcast_to(means, (len(self.weights), len(rows))).copy()
        if self.has_null:
            means[0] = 0
            if rows.slab_log_odds is not None:
                is_slab = np.arange(len(self.weights)) > 0
                log_weights = log_weights + is_slab[:, None] * rows.slab_log_odds
                log_weights -= softmax_and_logsumexp(log_weights)[1]
        if rows.component_log_odds is not None and len(self.weights) > 1:
            log_weights = log_weights + rows.component_log_odds[: len(self.weights)]
            log_weights -= softmax_and_logsumexp(log_weights)[1]
        return log_weights, means, variances

    def row_log_likelihoods(self, rows: Observed) -> Floats:
        """log Σₖ weightₖ·p(Z | component k), with the effect integrated out.

        For selected rows it is less the log of the chance to be selected.
        """
        log_weights, means, variances = self.components(rows)
        log_marginals = rows.noise.log_marginal(rows, means, variances)
        logs = softmax_and_logsumexp(log_weights + log_marginals)[1]
        return logs - self.log_kept(rows) if rows.noise.is_selected else logs

    def log_kept(self, rows: Observed) -> Floats:
        log_weights, means, variances = self.components(rows)
        by_component, *_ = rows.noise.log_kept(rows, means, variances)
        return softmax_and_logsumexp(log_weights + by_component)[1]

    def log_likelihood(self, rows: Observed) -> float:
        return float(self.row_log_likelihoods(rows).sum())


def softmax_and_logsumexp(logs: Floats) -> tuple[Floats, Floats]:
    """Both down axis 0, from one pass of `exp`: this is the inner loop of every fit."""
    top = logs.max(axis=0)
    shares = logs - top
    np.exp(shares, out=shares)
    total = shares.sum(axis=0)
    shares /= total
    return shares, top + np.log(total)


def fit_weights(logs: Floats, pseudo_rows: Floats, steps: int = 100) -> tuple[Floats, float]:
    """For log-likelihoods by component and row: the likeliest weights, and their log-likelihood.

    By expectation-maximisation, with Varadhan and Roland's (2008) extrapolation.
    """
    top = logs.max(axis=0)
    likelihoods = np.exp(np.maximum(logs - top, -60))

    def improved(log_weights: Floats) -> Floats:
        weights = softmax_and_logsumexp(log_weights)[0].astype(logs.dtype)
        counts = weights * (likelihoods @ (1 / (weights @ likelihoods))) + pseudo_rows
        return np.asarray(np.log(np.maximum(counts / counts.sum(), 1e-9), dtype=np.float64))

    point = np.zeros(len(logs))
    for _ in range(steps // 3):
        first = improved(point)
        step, bend = first - point, improved(first) - 2 * first + point
        length = np.clip(np.sqrt(np.exp(first) @ step**2 / (np.exp(first) @ bend**2 + 1e-30)), 1, 8)
        ahead = point + 2 * length * step + length**2 * bend
        point = improved(ahead.clip(first - 3, first + 1))
    return np.exp(point), float(np.sum(np.log(np.exp(point) @ likelihoods) + top))


def variance_standard_error(rows: Observed, prior_variance: float = 0.0) -> float:
    """The standard error of Â, √(2/Σ(A + σ²)⁻²). At A = 0 it is the least A that rows resolve."""
    total = prior_variance + rows.noise_variance / rows.spread
    least = total.min()
    return float(least * np.sqrt(2 / np.sum((least / total) ** 2)))


def best_variance(rows: Observed, loss: Callable[[float], float]) -> float:
    """The A of least loss, from what is in effect 0 up to the largest squared residual."""
    least = least_variance(rows) * 1e-3
    most = max(float(np.max(rows.residual**2 / rows.spread)), 10 * least)
    least, most = rows.noise.space.variance_bounds(least, most, room_variance(rows))
    grid = np.linspace(np.log(least), np.log(most), 12)
    return float(
        np.exp(minimise_from_grid(lambda point: loss(np.exp(point)), grid, tolerance=1e-4))
    )


def room_variance(rows: Observed) -> float:
    """The A at which a typical prior's sd reaches the nearer bound on effects; else infinite."""
    (least, most), mean = rows.noise.space.support, rows.prior_mean
    return float(np.median(np.minimum(mean - least, most - mean) ** 2 / rows.spread))


def log_posterior(rows: Observed, variance: float, room: float) -> float:
    """A's log posterior, under a prior that is flat well below `room`, and has its median there.

    Where events are very rare, the likelihood alone favours a huge A: nearly all rates at 0.
    """
    return Mixture.single(variance).log_likelihood(rows) - 2 * float(np.log1p(variance / room))


def fit_one_component(rows: Observed) -> Mixture:
    """The likeliest A or, for bounded effects, the posterior mode of its log.

    Unlike a mixture's variances it has no floor, since intervals allow for the uncertainty in it.
    """
    room, weight = room_variance(rows), rows.noise.space.log_variance_weight
    found = best_variance(rows, lambda a: -log_posterior(rows, a, room) - weight(a))
    return Mixture.single(found)


def fit_mixture(
    rows: Observed, start: Mixture, null_rows: float = 0.0, may_shift: bool = False
) -> Mixture:
    """Maximise the marginal likelihood, with a weak penalty toward `start`.

    A centred mixture stays centred, unless it `may_shift`. The slope is fitted only beside a point
    mass, which gets these pseudo-rows. The parameters are the log weights, the log variances, the
    offsets and the slope's change; the last two are in units that move a component by about one sd
    of its estimates.
    """
    count, noise, root_spread = len(start.weights), rows.noise, np.sqrt(rows.spread)
    has_variance = (np.arange(count) >= start.has_null).astype(float)  # 0 for a point mass.
    offset_unit = np.sqrt(start.variances + float(np.median(rows.noise_variance / rows.spread)))
    offset_unit = offset_unit[: len(start.offsets)]
    pseudo_rows, mean_size = null_rows * (1 - has_variance), np.sqrt(np.mean(rows.prior_mean**2))
    # Where m is nearly 0 that unit would be huge, so it is capped for the penalty to hold.
    slope_unit = min(float(offset_unit.max() * np.mean(root_spread) / (mean_size or 1)), 3.0)
    # A component narrower than the data can resolve would only make intervals overconfident.
    floor = least_variance(rows)
    log_variances = np.log(np.maximum(start.variances, floor))
    origin = np.concatenate(
        [np.log(start.weights), log_variances, start.offsets / offset_unit, [0]]
    )
    penalties = np.repeat(
        [WEIGHT_PENALTY, VARIANCE_PENALTY, SHIFT_PENALTY], [count, count, len(start.offsets) + 1]
    )

    def mixture_at(point: Floats) -> Mixture:
        log_weights, log_variances, offsets = np.split(point[:-1], [count, 2 * count])
        return replace(
            start,
            weights=softmax_and_logsumexp(log_weights)[0],
            variances=np.exp(log_variances) * has_variance,
            offsets=offsets * offset_unit,
            slope=start.slope + slope_unit * point[-1],
        )

    def mixed(log_weights: Floats, terms: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
        """From each component's log term and its gradient: those of the rows, and the shares."""
        logs, by_mean, by_log_variance = terms
        responsibilities, totals = softmax_and_logsumexp(log_weights + logs)
        # Each row's gradient is its components' gradients, weighted by their responsibilities.
        of_slab = responsibilities * has_variance[:, None]
        scores = np.zeros((len(origin), len(rows)))
        scores[:count] = responsibilities - np.exp(log_weights)
        scores[count : 2 * count] = of_slab * by_log_variance
        if may_shift or not start.is_centred:
            by_mean = (of_slab * by_mean).reshape(len(offset_unit), -1, len(rows)).sum(axis=1)
            scores[2 * count : -1] = by_mean * root_spread * offset_unit[:, None]
            scores[-1] = start.has_null * slope_unit * rows.prior_mean * by_mean.sum(axis=0)
        return totals, scores, responsibilities

    def at(point: Floats) -> tuple[float, Floats, Floats]:
        mixture, moved = mixture_at(point), point - origin
        log_weights, *prior = mixture.components(rows)
        logs, scores, _ = mixed(log_weights, noise.log_marginal_gradient(rows, *prior))
        shares, gradient = mixture.weights, -penalties * moved
        if noise.is_selected:  # The pseudo-rows are then among the selected.
            log_kept, kept_scores, kept = mixed(log_weights, noise.log_kept(rows, *prior))
            logs, scores, shares = logs - log_kept, scores - kept_scores, kept.mean(axis=1) + 1e-300
            gradient -= kept_scores @ (pseudo_rows / shares @ kept) / len(rows)
        gradient += scores.sum(axis=1)
        gradient[:count] += pseudo_rows - pseudo_rows.sum() * mixture.weights
        value = logs.sum() + pseudo_rows @ np.log(shares) - penalties @ moved**2 / 2
        return float(value), gradient, scores @ scores.T + np.diag(penalties)

    bounds = [(value - MOST_MOVE, value + MOST_MOVE) for value in origin]
    bounds[count : 2 * count] = [(np.log(floor), v + MOST_LOG_VARIANCE_RISE) for v in log_variances]
    bounds[2 * count : -1] = noise.space.offset_bounds(bounds[2 * count : -1])
    if rows.log_spread is not None and len(start.offsets) == 1:  # The spread could pose as a mean.
        bounds[2 * count : -1] = [(at, at) for at in origin[2 * count : -1]]
    bounds[-1] = -0.999 * float(start.slope) / slope_unit, MOST_MOVE  # The slope stays positive.
    least, most = np.array(bounds).T
    return mixture_at(maximise_by_scoring(at, origin, least, most, len(rows)))


def least_variance(rows: Observed) -> float:
    """The least A that the rows can tell from 0, but no more than their median σ²."""
    return min(variance_standard_error(rows), float(np.median(rows.noise_variance / rows.spread)))


def moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and, by the law of total variance, the variance."""
    mean = np.einsum("k...,k...->...", weights, means)
    return mean, np.einsum("k...,k...->...", weights, variances + (means - mean) ** 2)
