"""The automatic learner's fitted model: a weighted sum of its parts."""

from dataclasses import dataclass

import numpy as np

from ebdask.arrays import Floats, stored
from ebdask.learn.auto.examples import Examples, View
from ebdask.learn.auto.kernel import Kernel
from ebdask.learn.auto.levels import LevelEffects
from ebdask.learn.auto.smooth import Smooth
from ebdask.learn.trees import Categories, Forest
from ebdask.prepare.encoder import Rows


@stored
@dataclass(frozen=True)
class TreeInputs:
    """What trees see: the numbers, any further columns, and level codes."""

    categories: Categories

    def features(self, examples: Examples, *further: Floats) -> Floats:
        codes = self.categories.features(examples.codes)
        stacked = [examples.numbers, *further, *codes]
        return np.vstack(stacked, dtype=np.float32)

    def types(self, features: Floats) -> tuple[str, ...]:
        levels = len(self.categories.columns)
        return ("q",) * (len(features) - levels) + ("c",) * levels


@stored
@dataclass(frozen=True)
class TreePart:
    weight: float
    forest: Forest
    #: Whether the trees also see each level effect, and the smooth model plus any such effects.
    sees_effects: bool = False
    sees_smooth: bool = False


@stored
@dataclass(frozen=True)
class Blend:
    view: View
    intercept: float
    smooth: Smooth
    smooth_weight: float
    levels: LevelEffects
    levels_weight: float
    others: tuple[tuple[float, Smooth | Kernel], ...]
    tree_inputs: TreeInputs
    trees: tuple[TreePart, ...]

    def predict(self, rows: Rows) -> Floats:
        examples = self.view.examples(rows)
        effects = self.levels.each(examples)
        level_sum = effects.sum(axis=0)
        needs_smooth = self.smooth_weight or any(part.sees_smooth for part in self.trees)
        smooth = self.smooth.predict(examples) if needs_smooth else 0.0
        total = self.intercept + self.smooth_weight * smooth + self.levels_weight * level_sum
        for weight, other in self.others:
            total = total + weight * other.predict(examples)
        for part in self.trees:
            further = [effects] * part.sees_effects + [
                smooth + part.sees_effects * level_sum
            ] * part.sees_smooth
            features = self.tree_inputs.features(examples, *further)
            total = total + part.weight * part.forest.predict(features)
        return self.view.target.restore(total)
