"""A Gaussian process on the strongest covariates, through a few hundred inducing points."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize

from ebdask.arrays import Floats, batches
from ebdask.numerics.basis import Basis
from ebdask.numerics.gram import Gram
from ebdask.numerics.smooth import Examples, SmoothModel

#: In more dimensions, a few hundred points say little about one another.
MOST_COLUMNS = 10
#: An exact process tunes the length scales, at the cube of these rows for each step.
TUNING_ROWS = 450
#: Every row to predict costs one kernel value for each of these.
INDUCING_POINTS = 300
#: The approximate process, on these rows, then tries shorter length scales.
REFINING_ROWS = 4_000
#: Rows at a time, so that their covariances with the inducing points stay in the cache.
KERNEL_BATCH = 256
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
    tuning = ranks[:TUNING_ROWS], examples.y[:TUNING_ROWS], 1 / weight[:TUNING_ROWS], start
    bounds = [(value - 5, value + 5) for value in start]
    options = {"maxfun": 16, "ftol": 2e-4}
    found = minimize(_deviance, start, tuning, "L-BFGS-B", True, bounds=bounds, options=options).x
    points = ranks[np.sort(np.unique(ranks, axis=0, return_index=True)[1])[:INDUCING_POINTS]]
    amplitude = float(np.exp(found[-2]))
    kernel = GaussianProcess(
        smooth.basis, columns, np.exp(found[:-2]), points, amplitude, np.empty(0)
    )
    if len(examples) < 3 * TUNING_ROWS:
        return kernel
    # More rows can resolve finer detail than the few that set the length scales.
    some, some_weight = examples.head(REFINING_ROWS), weight[:REFINING_ROWS]
    best = kernel._solve(kernel.summarise(some, some_weight))[1]
    for _ in range(3):
        finer = replace(
            kernel, inverse_lengths=2 * kernel.inverse_lengths, amplitude=kernel.amplitude / 3
        )
        deviance = finer._solve(finer.summarise(some, some_weight))[1]
        if deviance >= best:
            break
        kernel, best = finer, deviance
    return kernel


def _ranks(basis: Basis, columns: tuple[int, ...], examples: Examples) -> Floats:
    return np.array([basis.rank(examples.numbers, column) for column in columns], np.float64).T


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
    points, (amplitude, noise) = ranks * np.exp(logs[:-2]), np.exp(logs[-2:])
    covariance, slope = _matern(points, points)
    total = amplitude * covariance + np.diag(noise * variance + 1e-8 * amplitude)
    factor = cho_factor(total, lower=True, overwrite_a=True, check_finite=False)
    solved = cho_solve(factor, y, check_finite=False)
    inverse = np.tril(dpotri(factor[0], lower=True)[0])
    by_covariance = inverse + np.tril(inverse, -1).T - np.outer(solved, solved)
    by_distance = by_covariance * slope
    by_column = (
        np.sum(points * (by_distance @ points), axis=0) - by_distance.sum(axis=1) @ points**2
    )
    gradient = [
        *(5 / 3 * amplitude * by_column),
        amplitude * np.sum(by_covariance * covariance) / 2,
        noise * np.diag(by_covariance) @ variance / 2,
    ]
    value = y @ solved / 2 + np.log(np.diag(factor[0])).sum() + np.sum((logs - start) ** 2) / 4
    return float(value), np.array(gradient) + (logs - start) / 2
