"""Estimators of the prior variance A, when residuals r = Z − m are N(0, A + σ²)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.priors.residual_summary import Quadrature, ResidualSummary

#: Fewer noisy rows leave at most one degree of freedom for A.
LEAST_ROWS = 3
#: A fold with fewer would estimate its own A with a standard error of over 70% of A + σ².
LEAST_FOLD_ROWS = 5
#: Values of A that an interval averages over. Each costs one more posterior for every row.
QUANTILES = 8


@dataclass(frozen=True)
class InSampleFit:
    """What a linear fit to these same rows took from their residuals. Cross-fitting takes none."""

    rank: int = 0
    #: The leverage-weighted harmonic mean of A + σ², less A.
    leveraged_variance: float = 1.0


class VarianceEstimator:
    """A by "sure", "ml" or "reml", from the summary of every noisy row. Each is solved once."""

    def __init__(self, summary: ResidualSummary, folds: int, in_sample: InSampleFit) -> None:
        self.in_sample, self.pooled = in_sample, summary.quadrature()
        self.folds = [summary.quadrature(fold) for fold in range(folds)]
        self._solved: dict[tuple[str, int | None], float] = {}

    def estimate(self, criterion: str, fold: int | None = None) -> float:
        """From one fold's rows or, if none is named or its rows are too few, from all."""
        if fold is not None and self.folds[fold].rows < LEAST_FOLD_ROWS:
            fold = None
        if (criterion, fold) not in self._solved:
            rows = self.pooled if fold is None else self.folds[fold]
            losses = {
                "sure": rows.sure,
                "ml": rows.deviance,
                "reml": self.restricted_deviance(rows),
            }
            self._solved[criterion, fold] = rows.minimise(losses[criterion])
        return self._solved[criterion, fold]

    def by_fold(self, criterion: str) -> Floats:
        return np.array([self.estimate(criterion, fold) for fold in range(len(self.folds))])

    def restricted_deviance(self, rows: Quadrature) -> Callable[[Floats], Floats]:
        """REML adds log det(XᵀWX). The term here has the same slope at the linear fit's own A."""
        rank, leveraged = self.in_sample.rank, self.in_sample.leveraged_variance
        return lambda a: rows.deviance(a) - rank * np.log(a + leveraged)


def posterior_quantiles(
    deviance: Callable[[Floats], Floats],
    best: float,
    standard_error: float,
    rows: int,
    design_effect: float = 1.0,
) -> Floats:
    """The means of equally likely slices of A's posterior, under a flat prior on A ≥ 0.

    The grid is densest at `best`, and reaches from 8 standard errors below it to 10 above, or
    farther on few rows, where the posterior's tail falls only as A to the power −rows/2.
    """
    standard_error, rows = standard_error * design_effect**0.5, max(round(rows / design_effect), 1)
    below, above = min(best / standard_error, 8), 10 + 400 / rows
    steps = np.sinh(np.linspace(-np.arcsinh(below), np.arcsinh(above), 61))
    edges = np.maximum(best + standard_error * steps, 0)
    deviances = deviance((edges[1:] + edges[:-1]) / 2)
    mass = np.exp((deviances.min() - deviances) / 2 / design_effect) * np.diff(edges)
    levels = (np.arange(QUANTILES * 20) + 0.5) / (QUANTILES * 20)
    quantiles = np.interp(levels, np.append(0, np.cumsum(mass)) / mass.sum(), edges)
    return np.asarray(quantiles.reshape(QUANTILES, -1).mean(axis=1))
