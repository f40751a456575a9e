"""A Gaussian process on the strongest covariates, through as few inducing points as will do."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpstrf, spotrf, spotri, spotrs
from scipy.optimize import minimize

from ebdask.base.arrays import Floats, Integers, batches
from ebdask.model.numerics.basis import Basis
from ebdask.model.numerics.ridge import Gram
from ebdask.model.numerics.smooth import Examples, SmoothModel

#: In more dimensions, a few hundred points say little about one another.
MOST_COLUMNS = 10
#: An exact process tunes the length scales, at the cube of these rows for each step.
TUNING_ROWS, MOST_STEPS = 450, 16
#: Inducing points are picked from the first rows. Each costs a kernel value for every prediction.
CANDIDATE_POINTS, MOST_POINTS = 500, 250
#: No more are picked once they leave at most this share of a residual's variance open, anywhere.
OPEN_VARIANCE = 0.01
#: The approximate process, on these rows, then tries shorter length scales.
REFINING_ROWS = 4_000
#: Rows at a time, so that their covariances with the inducing points stay in the cache.
KERNEL_BATCH = 512
#: A length scale cannot be tuned on fewer rows, or for a covariate this weak beside the strongest.
LEAST_ROWS, LEAST_IMPORTANCE = 40, 2e-3


@dataclass(frozen=True)
class GaussianProcess:
    basis: Basis
    columns: tuple[int, ...]
    #: The reciprocal of each column's length scale.
    inverse_lengths: Floats
    #: The inducing points, by rank and one to a row.
    points: Floats
    amplitude: float
    coefficients: Floats

    def design(self, examples: Examples) -> Floats:
        ranks = _ranks(self.basis, self.columns, examples)
        return _matern(self.points * self.inverse_lengths, ranks * self.inverse_lengths)[0]

    def predict(self, examples: Examples) -> Floats:
        pieces = batches(len(examples), KERNEL_BATCH)
        return np.concatenate([self.coefficients @ self.design(examples.take(b)) for b in pieces])

    def summarise(self, examples: Examples, weight: Floats) -> Gram:
        return Gram.merge(
            Gram.of(self.design(examples.take(batch)), examples.y[batch], weight[batch])
            for batch in batches(len(examples), KERNEL_BATCH)
        )

    def refit(self, gram: Gram) -> "GaussianProcess":
        return replace(self, coefficients=self._solve(gram)[0])

    def _solve(self, gram: Gram) -> tuple[Floats, float]:
        """The coefficients, and the deviance of the marginal likelihood."""
        points = self.points * self.inverse_lengths
        root = np.linalg.cholesky(_matern(points, points)[0] + 1e-6 * np.eye(len(points)))
        whiten = solve_triangular(root, np.eye(len(points)), lower=True) * np.sqrt(self.amplitude)
        inner = whiten @ gram.xx @ whiten.T
        factor = cho_factor(inner + (1 + 1e-8 * np.trace(inner)) * np.eye(len(points)))
        coefficients = whiten.T @ cho_solve(factor, whiten @ gram.xy)
        return coefficients, float(2 * np.log(np.diag(factor[0])).sum() - coefficients @ gram.xy)


def tune_kernel(examples: Examples, weight: Floats, smooth: SmoothModel) -> GaussianProcess | None:
    """A kernel without coefficients yet, or None if no covariate matters."""
    importance = smooth.importances(examples)
    if len(examples) < LEAST_ROWS or not importance.any():
        return None
    strongest = np.argsort(-importance, kind="stable")[:MOST_COLUMNS]
    columns = tuple(
        int(c) for c in strongest if importance[c] > LEAST_IMPORTANCE * importance.max()
    )
    ranks = _ranks(smooth.basis, columns, examples.head(REFINING_ROWS))
    share = importance[list(columns)] / importance.max()
    # The smooth model suggests the start: shorter scales for stronger covariates, and its variance.
    start = np.log([*(0.5 * share**0.25), 2 * importance.sum() + 1e-3, 1.0])
    tuning = (v[:TUNING_ROWS].astype(np.float32) for v in (ranks, examples.y, 1 / weight))
    bounds = [(value - 5, value + 5) for value in start]
    options = {"maxfun": MOST_STEPS, "ftol": 2e-4}
    found = minimize(
        _deviance, start, (*tuning, start), "L-BFGS-B", True, bounds=bounds, options=options
    ).x

    def kernel_with(inverse_lengths: Floats, amplitude: float) -> GaussianProcess:
        tolerance = OPEN_VARIANCE / float(weight.mean()) / amplitude
        points = ranks[_pivots(ranks[:CANDIDATE_POINTS] * inverse_lengths, tolerance)]
        return GaussianProcess(
            smooth.basis, columns, inverse_lengths, points, amplitude, np.empty(0)
        )

    kernel = kernel_with(np.exp(found[:-2]), float(np.exp(found[-2])))
    if len(examples) < 3 * TUNING_ROWS:
        return kernel
    # More rows can resolve finer detail than the few that set the length scales.
    some, some_weight = examples.head(REFINING_ROWS), weight[:REFINING_ROWS]
    best = kernel._solve(kernel.summarise(some, some_weight))[1]
    for _ in range(3):
        finer = kernel_with(2 * kernel.inverse_lengths, kernel.amplitude / 3)
        deviance = finer._solve(finer.summarise(some, some_weight))[1]
        if deviance >= best:
            break
        kernel, best = finer, deviance
    return kernel


def _pivots(points: Floats, tolerance: float) -> Integers:
    """By pivoted Cholesky: each is the point that those before it say least about."""
    _, order, rank, _ = dpstrf(_matern(points, points)[0].T, np.clip(tolerance, 1e-6, 0.1), True)
    return np.asarray(order[: min(rank, MOST_POINTS)] - 1)


def _ranks(basis: Basis, columns: tuple[int, ...], examples: Examples) -> Floats:
    return basis.ranks(examples.numbers, columns).T.astype(np.float64)


def _matern(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Matérn 5/2 covariances, and −6/5 times their derivative in the squared distance."""
    distance = first @ (-10 * second.T)
    distance += 5 * (first**2).sum(axis=1)[:, None]
    distance += 5 * (second**2).sum(axis=1)
    np.sqrt(np.abs(distance, out=distance), out=distance)
    # In place throughout, since allocating arrays of this size costs more than filling them.
    slope = np.negative(distance)
    np.exp(slope, out=slope)
    scaled = distance * slope
    slope += scaled
    scaled *= distance
    scaled /= 3
    scaled += slope
    return scaled, slope


def _deviance(
    logs: Floats, ranks: Floats, y: Floats, variance: Floats, start: Floats
) -> tuple[float, Floats]:
    """Minus the log posterior of (inverse lengths, amplitude, noise), and its gradient.

    Their logs have a N(start, 2) prior. With covariance K and a = K⁻¹y, the gradient in a parameter
    is tr((K⁻¹ − aaᵀ)·∂K)/2.
    """
    points = ranks * np.exp(logs[:-2]).astype(np.float32)
    amplitude, noise = np.exp(logs[-2:]).tolist()
    total, slope = _matern(points, points)
    # The last term covers the rounding of float32, which is three times as quick.
    diagonal = noise * variance + 1e-4 * amplitude
    total *= amplitude
    total.flat[:: len(y) + 1] += diagonal
    root, failure = spotrf(total.T, lower=True, overwrite_a=True)
    if failure:
        return np.inf, np.zeros(len(logs))
    solved = spotrs(root, y, lower=True)[0]
    value = (
        y @ solved / 2 + np.log(np.diag(root)).sum(dtype=float) + np.sum((logs - start) ** 2) / 4
    )
    half = spotri(root, lower=True, overwrite_c=True)[0].T  # One triangle of K⁻¹.
    on_diagonal = np.diag(half) - solved**2
    half -= np.outer(solved / 2, solved)
    half *= slope
    by_column = (
        2 * np.sum(points * (half @ points), axis=0)
        - (half.sum(axis=0) + half.sum(axis=1)) @ points**2
    )
    by_noise = noise * on_diagonal @ variance / 2
    # Scaling the amplitude and the noise together scales all of K.
    gradient = [*(5 / 3 * amplitude * by_column), (len(y) - y @ solved) / 2 - by_noise, by_noise]
    return float(value), np.array(gradient) + (logs - start) / 2
