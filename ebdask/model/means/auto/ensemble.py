"""The automatic learner's fitted model: its features, and a weighted sum of its parts."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.means.auto.directions import Directions
from ebdask.model.means.auto.kernel import GaussianProcess
from ebdask.model.means.auto.random_effects import LevelEffects
from ebdask.model.means.booster import Booster
from ebdask.model.means.response import Response, fit_response
from ebdask.model.means.trees import Categories
from ebdask.model.noise.ties import describe_tie, noise_covariate, typical_noise_if_safe
from ebdask.model.numerics.smooth import Examples, SmoothModel
from ebdask.model.numerics.weights import SCALING_ROWS
from ebdask.model.rows import Rows


@dataclass(frozen=True)
class Features:
    """The covariates, the sizes of their levels and, where that is safe, the noise level."""

    response: Response
    #: None leaves the noise level out.
    typical_noise: float | None
    #: Whether σ is computed from the estimate, so that even weights would be biased by it.
    noise_is_tied: bool
    #: For each embedding.
    directions: tuple[Directions, ...] = ()
    #: The rows of `Rows.numbers` that are used, or None for all.
    columns: Integers | None = None

    @property
    def derived(self) -> int:
        """How many of the examples' last numbers are no covariates of the user's."""
        return sum(d.loadings.shape[1] for d in self.directions) + (self.typical_noise is not None)

    def examples(self, rows: Rows, have_trained: bool = False) -> Examples:
        own = rows.numbers if self.columns is None else rows.numbers[self.columns]
        response, numbers = self.response, [own, rows.level_sizes]
        parts = rows.inner_part if have_trained else None
        numbers += (directions.project(rows.numbers, parts) for directions in self.directions)
        variance = response.noise_variances(rows)
        if self.noise_is_tied:
            variance = np.full(len(rows), response.typical_variance)
        if self.typical_noise is not None:
            numbers.append(noise_covariate(rows, self.typical_noise))
        stacked = np.vstack(numbers, dtype=np.float32)
        return Examples(response.values(rows), variance, rows.inner_part, stacked, rows.codes)

    def training_examples(self, rows: Rows) -> Examples:
        return self.examples(self.response.without_outliers(rows), have_trained=True)


def fit_features(rows: Rows) -> Features:
    response = fit_response(rows)
    rows = response.without_outliers(rows.head(SCALING_ROWS))
    is_corrected = response.noise is not None and not response.noise.has_normal_residuals
    is_tied = not is_corrected and describe_tie(rows, rows.numbers) is not None
    return Features(response, typical_noise_if_safe(rows, rows.numbers), is_tied)


@dataclass(frozen=True)
class TreeInputs:
    """What trees see: the numbers, any further columns, and level codes."""

    categories: Categories

    def features(self, examples: Examples, *extra_features: Floats) -> Floats:
        codes = self.categories.features(examples.codes)
        stacked = [examples.numbers, *extra_features, *codes]
        return np.vstack(stacked, dtype=np.float32)

    def types(self, features: Floats) -> tuple[str, ...]:
        levels = len(self.categories.columns)
        return ("q",) * (len(features) - levels) + ("c",) * levels


@dataclass(frozen=True)
class TreePart:
    weight: float
    booster: Booster
    #: Whether the trees also see each level effect, and the smooth model plus any such effects.
    sees_effects: bool = False
    sees_smooth: bool = False


@dataclass(frozen=True)
class Ensemble:
    features: Features
    intercept: float
    smooth: SmoothModel
    smooth_weight: float
    levels: LevelEffects
    levels_weight: float
    others: tuple[tuple[float, SmoothModel | GaussianProcess], ...]
    tree_inputs: TreeInputs
    trees: tuple[TreePart, ...]

    def predict(self, rows: Rows) -> Floats:
        examples = self.features.examples(rows)
        effects = self.levels.each(examples)
        level_sum = effects.sum(axis=0)
        needs_smooth = self.smooth_weight or any(part.sees_smooth for part in self.trees)
        smooth = self.smooth.predict(examples) if needs_smooth else 0.0
        total = self.intercept + self.smooth_weight * smooth + self.levels_weight * level_sum
        for weight, other in self.others:
            total = total + weight * other.predict(examples)
        for part in self.trees:
            extra_features = [effects] if part.sees_effects else []
            if part.sees_smooth:
                extra_features.append(smooth + part.sees_effects * level_sum)
            inputs = self.tree_inputs.features(examples, *extra_features)
            total = total + part.weight * part.booster.predict(inputs)
        return self.features.response.restore(total)
