"""Surfaces: a prior's log spread, or log-odds of an effect, as a smooth function of covariates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.noise.ties import for_spread, noise_covariate
from ebdask.model.numerics.basis import Term, fit_basis
from ebdask.model.numerics.ridge import sums_without_each
from ebdask.model.numerics.smooth import (
    MANY_ROWS,
    MOST_CURVES,
    Examples,
    SmoothModel,
    curve_terms,
    fit_terms,
    linear_terms,
    summarise_terms,
)
from ebdask.model.rows import Observed, Rows

#: A surface stays within a factor of e⁵, about 150, however far it is extrapolated.
MOST_LOG = 5.0
#: Each step of Fisher scoring costs a smooth fit for every fold, and gains less than the last.
SCORING_STEPS = 4
#: Rows say less about a variance than about a mean, so its curves are coarser.
DEGREE = 5
DIFFERENCE_STEP = 0.02


@dataclass(frozen=True)
class SurfaceInputs:
    """The covariates, the prior mean about this centre and, unless its typical level is None, σ."""

    centre: float
    scale: float
    typical_noise: float | None

    def examples(self, rows: Rows, prior_mean: Floats) -> Examples:
        standardised = ((prior_mean - self.centre) / self.scale).clip(-1e6, 1e6)
        numbers = [rows.numbers, rows.level_sizes, standardised]
        if self.typical_noise is not None:
            numbers.append(noise_covariate(for_spread(rows), self.typical_noise))
        blank, stacked = np.zeros(len(rows)), np.vstack(numbers, dtype=np.float32)
        return Examples(blank, blank, rows.inner_part, stacked, rows.codes)


@dataclass(frozen=True)
class Surface:
    """A smooth function for each fold, fitted to the other folds."""

    by_fold: tuple[SmoothModel, ...]

    def predict(self, examples: Examples, fold: Integers) -> Floats:
        values = np.zeros(len(examples), np.float32)
        for index, smooth in enumerate(self.by_fold):
            if len(members := np.flatnonzero(fold == index)):
                values[members] = smooth.predict(examples.take(members), np.float64)
        return values.clip(-MOST_LOG, MOST_LOG)

    def scaled(self, factor: float) -> "Surface":
        return Surface(
            tuple(replace(s, coefficients=factor * s.coefficients) for s in self.by_fold)
        )


@dataclass(frozen=True)
class Surfaces:
    inputs: SurfaceInputs
    log_spread: Surface | None
    slab_log_odds: Surface | None

    def observe(self, rows: Rows, prior_mean: Floats) -> Observed:
        examples, surfaces = (
            self.inputs.examples(rows, prior_mean),
            (self.log_spread, self.slab_log_odds),
        )
        spread, odds = (s.predict(examples, rows.fold) if s else None for s in surfaces)
        return replace(rows.about(prior_mean), log_spread=spread, slab_log_odds=odds)


class Likelihood(NamedTuple):
    #: Each row's log-likelihood, as a function of the surface's value there.
    at: Callable[[Floats], Floats]
    #: Each row's Fisher information about that value, but for a common factor.
    information: Floats


class SurfaceFitter:
    """Fisher scoring, with each step a penalised smooth fit to the working response."""

    def __init__(
        self,
        inputs: SurfaceInputs,
        rows: Rows,
        mean: Floats,
        level_counts: Sequence[int],
        folds: int,
    ) -> None:
        self.inputs, self._examples = inputs, inputs.examples(rows, mean)
        self._fold, self._folds, self._level_counts = rows.fold, folds, level_counts
        self._basis = fit_basis(self._examples.numbers)

    def expected_gain(self, likelihood: Likelihood) -> float:
        """The gain in log-likelihood that one step on all rows foresees: quick, and optimistic."""
        working, weight = self._linearise(likelihood, np.zeros(len(self._fold)))
        values = self._fit(working, weight).predict(working)
        return float(weight @ (values - np.average(values, weights=weight)) ** 2 / 2)

    def step(self, likelihood: Likelihood, values: Floats) -> tuple[Surface, Floats]:
        """A better surface than the one that gave `values`, and its own out-of-fold values."""
        working, weight = self._linearise(likelihood, values)
        surface = Surface(tuple(self._fit_by_fold(working, weight)))
        return surface, surface.predict(self._examples, self._fold)

    def _fit_by_fold(self, working: Examples, weight: Floats) -> Iterator[SmoothModel]:
        inside = self._fold == np.arange(self._folds)[:, None]
        if len(working.numbers) > MOST_CURVES or (~inside).sum(axis=1).min() < MANY_ROWS:
            for mask in inside:
                mask = mask if mask.all() else ~mask
                yield self._fit(working.take(mask), weight[mask])
            return
        # No term is then chosen by the response, so the folds can share their sums.
        terms, basis = self._terms(working, weight), self._basis
        grams = [summarise_terms(working.take(mask), weight[mask], basis, terms) for mask in inside]
        for gram in sums_without_each(grams)[:-1]:
            yield fit_terms(working, weight, basis, terms, known_noise=1.0, gram=gram)

    def _linearise(self, likelihood: Likelihood, values: Floats) -> tuple[Examples, Floats]:
        """The response value + score/information.

        The information is scaled to the scores' variance, which heavy tails raise, or to the
        curvature if that is greater: under light tails the step would otherwise overshoot.
        """
        (at, information), step = likelihood, DIFFERENCE_STEP
        below, here, above = (at(values + side * step) for side in (-1, 0, 1))
        score, curvature = (above - below) / (2 * step), np.sum(2 * here - below - above) / step**2
        total = max(score @ score, curvature) + 1e-12
        weight = np.maximum(information * total / information.sum(), 1e-12)
        return replace(self._examples, y=values + score / weight), weight

    def _terms(self, working: Examples, weight: Floats) -> list[Term]:
        terms = linear_terms(working, weight, self._basis, self._level_counts)
        return terms + curve_terms(working, working.y, weight, self._basis, DEGREE)

    def _fit(self, working: Examples, weight: Floats) -> SmoothModel:
        terms = self._terms(working, weight)
        return fit_terms(working, weight, self._basis, terms, known_noise=1.0)
