"""The automatic learner's fitted model: a weighted sum of its parts."""

from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.means.auto.features import Features
from ebdask.model.means.auto.kernel import GaussianProcess
from ebdask.model.means.auto.random_effects import LevelEffects
from ebdask.model.means.trees import Booster, Categories
from ebdask.model.numerics.smooth import Examples, SmoothModel
from ebdask.model.rows import Rows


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
