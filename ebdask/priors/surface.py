"""How a prior's spread, or its share of null effects, changes from row to row."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats, Integers, stored
from ebdask.learn.auto.basis import Scales, fit_scales
from ebdask.learn.auto.examples import Examples
from ebdask.learn.auto.smooth import Smooth, curve_terms, fit_terms, plain_terms
from ebdask.learn.tied_noise import log_noise
from ebdask.prepare.encoder import Rows
from ebdask.priors.observed import Observed

LIMIT = 5.0
STEPS = 4
DEGREE = 5
_NUDGE = 0.02


@stored
@dataclass(frozen=True)
class SurfaceInputs:
    """The covariates, the prior mean and, where it is safe, the noise."""

    centre: float
    scale: float
    #: None leaves the noise out.
    typical_noise: float | None

    def examples(self, rows: Rows, mean: Floats) -> Examples:
        numbers = [
            rows.numbers,
            rows.level_sizes,
            ((mean - self.centre) / self.scale).clip(-1e6, 1e6),
        ]
        if self.typical_noise is not None:
            numbers.append(log_noise(rows, self.typical_noise))
        blank = np.zeros(len(rows))
        return Examples(
            blank, blank, rows.inner_part, np.vstack(numbers, dtype=np.float32), rows.codes
        )


@stored
@dataclass(frozen=True)
class Surface:
    """A smooth function for each fold, fitted to the other folds."""

    by_fold: tuple[Smooth, ...]

    def predict(self, examples: Examples, fold: Integers) -> Floats:
        values = np.zeros(len(examples), np.float32)
        for index, smooth in enumerate(self.by_fold):
            members = np.flatnonzero(fold == index)
            values[members] = smooth.predict(examples.take(members))
        return values.clip(-LIMIT, LIMIT)


class SurfaceFitter:
    """Fisher scoring, with each step a penalised smooth fit to the working response."""

    def __init__(self, examples: Examples, rows: Observed, level_counts: Sequence[int], folds: int):
        self._examples, self._fold, self._folds = examples, rows.fold, folds
        self._level_counts = level_counts
        self._scales: Scales = fit_scales(examples.numbers)

    def promise(self, log_likelihoods: Callable[[Floats], Floats], information: Floats) -> float:
        """The gain in log-likelihood that one step on all rows foresees: quick, and optimistic."""
        working, weight = self._linearise(log_likelihoods, information, np.zeros(len(self._fold)))
        values = self._fit(working, weight).predict(working)
        return float(weight @ (values - np.average(values, weights=weight)) ** 2 / 2)

    def step(
        self, log_likelihoods: Callable[[Floats], Floats], information: Floats, values: Floats
    ) -> tuple[Surface, Floats]:
        """A better surface than the one that gave `values`, and its own out-of-fold values."""
        working, weight = self._linearise(log_likelihoods, information, values)
        outside = [(self._fold != fold) | (self._folds == 1) for fold in range(self._folds)]
        outside = [mask if mask.any() else ~mask for mask in outside]
        surface = Surface(tuple(self._fit(working.take(mask), weight[mask]) for mask in outside))
        return surface, surface.predict(self._examples, self._fold)

    def _linearise(
        self, log_likelihoods: Callable[[Floats], Floats], information: Floats, values: Floats
    ) -> tuple[Examples, Floats]:
        score = (log_likelihoods(values + _NUDGE) - log_likelihoods(values - _NUDGE)) / (2 * _NUDGE)
        # `information` gives only the weights' shape. Their scale is the variance of the scores.
        weight = np.maximum(information * (score @ score + 1e-12) / information.sum(), 1e-12)
        return replace(self._examples, y=values + score / weight), weight

    def _fit(self, working: Examples, weight: Floats) -> Smooth:
        terms = plain_terms(working, weight, self._scales, self._level_counts)
        terms += curve_terms(working, working.y, weight, self._scales, DEGREE)
        return fit_terms(working, weight, self._scales, terms, known_noise=1.0)
