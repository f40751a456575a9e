"""The correlations between metrics, of their effects R and of their noise Q.

Standardise two residuals x and y of one arm, and let a and b be the products of their effects' and
of their noise's standard deviations. Then E[xy] = R·a + Q·b, and E[x²] = E[y²] = 1. So R and Q
solve Σ h·(xy − (R·a + Q·b)·(x² + y²)/2) = 0 for h = a and h = b, whatever the shape of the effects.
The two can be told apart only as far as b/a differs between experiments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from ebdask.base.arrays import Floats, Hashes, Integers
from ebdask.base.errors import InputError, did_you_mean

#: Experiments fall into so many parts, whatever the folds. What is learned without one judges it.
PARTS = 5
#: The numbers of factors that are tried, for as long as each fits better out of fold.
RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
LEAST_REFITTED_RANK = 2
#: Factors explain at most this share of a metric's variance, so no posterior collapses.
MOST_EXPLAINED = 0.99
#: Before the data, a noise correlation has a standard deviation of 0.5.
PRIOR_INFORMATION = 4.0
#: A noise correlation matrix with a smaller eigenvalue is taken to be impossible.
LEAST_EIGENVALUE = 1e-6


def part_of(experiment: Hashes) -> Integers:
    return np.asarray((experiment >> np.uint64(8)) % np.uint64(PARTS), np.intp)


@dataclass(frozen=True)
class PairSums:
    """By fold and pair of metrics. Each is named for what it sums, with q = (x² + y²)/2."""

    pairs: Floats
    axy: Floats
    bxy: Floats
    aaq: Floats
    abq: Floats
    bbq: Floats

    @staticmethod
    def of(
        arm: Integers,
        metric: Integers,
        x: Floats,
        a: Floats,
        b: Floats,
        fold: Integers,
        sizes: tuple[int, int],
        weight: float,
    ) -> "PairSums":
        """For observed rows, none repeated. `sizes` counts the folds and the metrics."""
        (folds, metrics), ones = sizes, np.ones(len(x))
        factors = [(ones, ones), (a * x, a * x), (b * x, b * x)]
        factors += [(h * x**2, h) for h in (a * a, a * b, b * b)]
        sums, shape = np.zeros((6, folds, metrics, metrics)), (arm.max(initial=0) + 1, metrics)
        for index in range(folds):
            some = np.flatnonzero(fold == index)
            for total, pair in zip(sums, factors, strict=True):
                left, right = (
                    sparse.csr_array((v[some], (arm[some], metric[some])), shape) for v in pair
                )
                product = (left.T @ right).toarray()
                total[index] = weight * (product + product.T) / 2 * (1 - np.eye(metrics))
        return PairSums(*sums)

    def of_effects(self, noise: Floats) -> tuple[Floats, Floats]:
        """Given Q: R's information times its estimate, and that information."""
        return self.axy - noise * self.abq, self.aaq

    def of_noise(self) -> tuple[Floats, Floats]:
        """The same for Q, with R profiled out."""
        slope = self.abq / np.maximum(self.aaq, 1e-12)
        return self.bxy - slope * self.axy, np.maximum(self.bbq - slope * self.abq, 0)


class Factors(NamedTuple):
    #: By metric and factor: from all rows, and from those outside each fold.
    loadings: Floats
    by_fold: list[Floats]


def fit_factors(scores: Floats, information: Floats) -> Factors:
    """Loadings whose products fit the correlations scores/information, which are by fold."""
    folds, metrics, _ = scores.shape
    score, weight = scores.sum(axis=0), information.sum(axis=0)
    starts = _starts(score, weight)
    best, least = Factors(starts[:, :0], [starts[:, :0]] * folds), 0.0
    for rank in (rank for rank in RANKS if rank < metrics):
        start = starts[:, :rank]
        by_fold = [
            _loadings(score - s, weight - w, start)
            for s, w in zip(scores, information, strict=True)
        ]
        held_out = sum(map(_misfit, by_fold, scores, information))
        if held_out >= least:
            break
        best, least = Factors(_loadings(score, weight, start), by_fold), held_out
    return best


def refitted_loadings(score: Floats, weight: Floats, last: Floats) -> Floats:
    """As `fit_factors`, with the `last` rank, or `LEAST_REFITTED_RANK` if the metrics allow it."""
    rank = max(last.shape[1], min(LEAST_REFITTED_RANK, len(last) - 1))
    return _loadings(score, weight, _starts(score, weight)[:, :rank])


def _starts(score: Floats, weight: Floats) -> Floats:
    values, vectors = np.linalg.eigh(score / (weight + PRIOR_INFORMATION))
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.01)))[:, ::-1])


def _misfit(loadings: Floats, score: Floats, weight: Floats) -> float:
    """Minus the log-likelihood, but for a constant. Each pair is in the matrices twice."""
    fitted = loadings @ loadings.T
    return float(np.sum(fitted * (weight * fitted - 2 * score)) / 4)


def _loadings(score: Floats, weight: Floats, start: Floats) -> Floats:
    """They are u/√(1 + |u|²) for a free u. A weak prior favours metrics that are not explained."""
    unit = max(float(weight.sum()) / len(weight), 1.0)

    def bounded(point: Floats) -> tuple[Floats, Floats, Floats]:
        free = point.reshape(start.shape)
        size = 1 + np.sum(free**2, axis=1, keepdims=True)
        return free * np.sqrt(MOST_EXPLAINED / size), free, size

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        loadings, free, size = bounded(point)
        pull = (
            (weight * (loadings @ loadings.T) - score) @ loadings * np.sqrt(MOST_EXPLAINED / size)
        )
        gradient = pull - free * (np.sum(pull * free, axis=1, keepdims=True) - 1) / size
        loss = _misfit(loadings, score, weight) + float(np.log(size).sum()) / 2
        return loss / unit, gradient.ravel() / unit

    limits: Any = {"maxiter": 200, "ftol": 1e-11, "gtol": 1e-7}
    found = minimize(loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=limits)
    return bounded(found.x)[0]


def excess_risk_from_estimated_correlation(
    sums: PairSums, effect_shares: Floats, rank: int
) -> Floats:
    """By metric, the share that the error in an estimated Q adds to the risk, to first order.

    An error e in Q is one of −e·Σabq/Σaaq in R. For the standard deviations a and b of metric k,
    it moves k's posterior mean by e·(bₖaₗ·Σabq/Σaaq + aₖbₗ) posterior sds for each other metric l.
    `effect_shares` are the a² of typical rows: where most effects are 0, far below the average.
    """
    information = sums.of_noise()[1].sum(axis=0)
    # Factors pool each metric's pairs.
    inverse = 1 / (information.sum(axis=1) + 1e-12)
    pooled = 1 / (max(rank, 1) * np.add.outer(inverse, inverse))
    variance = 1 / (np.maximum(information, pooled) + PRIOR_INFORMATION)
    a, b = np.sqrt(effect_shares), np.sqrt(1 - effect_shares)
    slope = sums.abq.sum(axis=0) / np.maximum(sums.aaq.sum(axis=0), 1e-12)
    together = sums.pairs.sum(axis=0)
    together = together / np.maximum(together.max(axis=1, keepdims=True), 1e-12)
    return np.asarray(
        np.sum(together * variance * (np.outer(b, a) * slope + np.outer(a, b)) ** 2, 1)
    )


def given_loadings(given: Any, names: Sequence[str], fitted: Sequence[str]) -> Floats:
    """For the fitted metrics, of one number for all pairs or of a mapping of pairs."""
    matrix = _given_matrix(given, names)
    places = [names.index(name) for name in fitted]
    matrix = matrix[np.ix_(places, places)]
    linked = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
    values, vectors = np.linalg.eigh(matrix[np.ix_(linked, linked)])
    least = values.min(initial=1)
    if least < LEAST_EIGENVALUE:
        raise InputError(
            "No noise can have all the correlations in 'noise_correlation': as a matrix they are "
            "not positive definite. Check them, and that no pair which is left out is far from 0."
        )
    kept = values > least + 1e-9
    loadings = np.zeros((len(fitted), int(kept.sum())))
    loadings[linked] = vectors[:, kept] * np.sqrt(values[kept] - least)
    return loadings


def _given_matrix(given: Any, names: Sequence[str]) -> Floats:
    matrix, places = np.full((len(names), len(names)), np.nan), {n: i for i, n in enumerate(names)}
    for first, others in given.items() if isinstance(given, Mapping) else ():
        for second, value in others.items():
            for name in (first, second):
                if name not in places:
                    raise InputError(
                        f"Option 'noise_correlation' names {name!r}, but no row has that "
                        f"metric.{did_you_mean(name, names)}"
                    )
            pair = [places[first], places[second]]
            if abs(matrix[pair[0], pair[1]] - value) > 1e-9:
                raise InputError(
                    f"Option 'noise_correlation' has two values for {first!r} with {second!r}."
                )
            matrix[pair, pair[::-1]] = value
    np.fill_diagonal(matrix, 1)
    return np.nan_to_num(matrix, nan=0 if isinstance(given, Mapping) else given)


def arm_overlap(arms: Floats) -> Floats:
    """What R is multiplied by in one arm, if two metrics' effects are unequally shared by arms."""
    return np.asarray(np.sqrt(np.outer(arms, arms)) + np.sqrt(np.outer(1 - arms, 1 - arms)))
