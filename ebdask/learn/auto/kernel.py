"""A Gaussian process on the strongest covariates, through a few hundred inducing points."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize

from ebdask.arrays import Floats, stored
from ebdask.learn.auto.basis import Scales
from ebdask.learn.auto.examples import Examples
from ebdask.learn.auto.smooth import Smooth
from ebdask.learn.gram import Gram, batches

MOST_COLUMNS = 10
TUNING_ROWS = 450
INDUCING_POINTS = 300
NARROWING_ROWS = 4_000
KERNEL_BATCH = 256


@stored
@dataclass(frozen=True)
class Kernel:
    scales: Scales
    columns: tuple[int, ...]
    #: The reciprocal of each column's length scale.
    sharpness: Floats
    #: The inducing points, by rank and one to a row.
    points: Floats
    amplitude: float
    coefficients: Floats

    def design(self, examples: Examples) -> Floats:
        ranks = _ranks(self.scales, self.columns, examples)
        return _matern(self.points * self.sharpness, ranks * self.sharpness)[0]

    def predict(self, examples: Examples) -> Floats:
        pieces = batches(len(examples), KERNEL_BATCH)
        return np.concatenate([self.coefficients @ self.design(examples.take(b)) for b in pieces])

    def summarise(self, examples: Examples, weight: Floats) -> Gram:
        return Gram.merge(
            Gram.of(self.design(examples.take(batch)), examples.y[batch], weight[batch])
            for batch in batches(len(examples), KERNEL_BATCH)
        )

    def refit(self, gram: Gram) -> "Kernel":
        return replace(self, coefficients=self._solve(gram)[0])

    def _solve(self, gram: Gram) -> tuple[Floats, float]:
        """The coefficients, and the deviance of the marginal likelihood."""
        points = self.points * self.sharpness
        root = np.linalg.cholesky(_matern(points, points)[0] + 1e-6 * np.eye(len(points)))
        whiten = solve_triangular(root, np.eye(len(points)), lower=True) * np.sqrt(self.amplitude)
        inner = whiten @ gram.xx @ whiten.T
        factor = cho_factor(inner + (1 + 1e-8 * np.trace(inner)) * np.eye(len(points)))
        coefficients = whiten.T @ cho_solve(factor, whiten @ gram.xy)
        return coefficients, float(2 * np.log(np.diag(factor[0])).sum() - coefficients @ gram.xy)


def tune_kernel(examples: Examples, weight: Floats, smooth: Smooth) -> Kernel | None:
    """A kernel without coefficients yet, or None if no covariate shows any promise."""
    importance = smooth.importances(examples)
    if len(examples) < 40 or not importance.any():
        return None
    strongest = np.argsort(-importance, kind="stable")[:MOST_COLUMNS]
    columns = tuple(int(c) for c in strongest if importance[c] > 2e-3 * importance.max())
    ranks = _ranks(smooth.scales, columns, examples.head(NARROWING_ROWS))
    share = importance[list(columns)] / importance.max()
    start = np.log([*(0.5 * share**0.25), 2 * importance.sum() + 1e-3, 1.0])
    tuning = ranks[:TUNING_ROWS], examples.y[:TUNING_ROWS], 1 / weight[:TUNING_ROWS], start
    bounds = [(value - 5, value + 5) for value in start]
    options = {"maxfun": 16, "ftol": 2e-4}
    found = minimize(_deviance, start, tuning, "L-BFGS-B", True, bounds=bounds, options=options).x
    points = ranks[np.sort(np.unique(ranks, axis=0, return_index=True)[1])[:INDUCING_POINTS]]
    amplitude = float(np.exp(found[-2]))
    kernel = Kernel(smooth.scales, columns, np.exp(found[:-2]), points, amplitude, np.empty(0))
    if len(examples) < 3 * TUNING_ROWS:
        return kernel
    # More rows can resolve finer detail than the few that set the length scales.
    judged, judged_weight = examples.head(NARROWING_ROWS), weight[:NARROWING_ROWS]
    best = kernel._solve(kernel.summarise(judged, judged_weight))[1]
    for _ in range(3):
        finer = replace(kernel, sharpness=2 * kernel.sharpness, amplitude=kernel.amplitude / 3)
        deviance = finer._solve(finer.summarise(judged, judged_weight))[1]
        if deviance >= best:
            break
        kernel, best = finer, deviance
    return kernel


def _ranks(scales: Scales, columns: tuple[int, ...], examples: Examples) -> Floats:
    return np.array([scales.rank(examples.numbers, column) for column in columns], np.float64).T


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
    """Minus the log posterior of (sharpness, amplitude, noise), and its gradient."""
    points, (amplitude, noise) = ranks * np.exp(logs[:-2]), np.exp(logs[-2:])
    covariance, slope = _matern(points, points)
    total = amplitude * covariance + np.diag(noise * variance + 1e-8 * amplitude)
    factor = cho_factor(total, lower=True, overwrite_a=True, check_finite=False)
    solved = cho_solve(factor, y, check_finite=False)
    inverse = np.tril(dpotri(factor[0], lower=True)[0])
    pull = inverse + np.tril(inverse, -1).T - np.outer(solved, solved)
    sloped = pull * slope
    by_column = np.sum(points * (sloped @ points), axis=0) - sloped.sum(axis=1) @ points**2
    gradient = [
        *(5 / 3 * amplitude * by_column),
        amplitude * np.sum(pull * covariance) / 2,
        noise * np.diag(pull) @ variance / 2,
    ]
    value = y @ solved / 2 + np.log(np.diag(factor[0])).sum() + np.sum((logs - start) ** 2) / 4
    return float(value), np.array(gradient) + (logs - start) / 2
