"""The stack's trees: some that correct the smooth model, and some that stand alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.means.auto.effort import least_gain
from ebdask.model.means.auto.ensemble import TreeInputs, TreePart
from ebdask.model.means.auto.validation import Splits
from ebdask.model.means.protocol import Context
from ebdask.model.means.trees import BOLD_TREES, Booster, TreeData, TreeSpec, cross_validate
from ebdask.model.numerics.smooth import Examples

#: Fewer rows leave trees, whose leaves need several each, nothing to split.
LEAST_ROWS = 80
MOST_ROUNDS = 400
#: From here trees are bolder. From the second, only the better kind is trained on all rows.
MANY_ROWS, VERY_MANY_ROWS = 5_000, 25_000


@dataclass(frozen=True)
class PlannedTrees:
    """Trees still to be trained, on all of a fold's training rows."""

    part: TreePart
    spec: TreeSpec
    data: TreeData | None


@dataclass(frozen=True)
class TreeTrial:
    #: With the response centred.
    examples: Examples
    weight: Floats
    inputs: TreeInputs
    #: Each row's level effects, from the other inner parts.
    effects: Floats
    #: For each split: no other row's effects have seen its rows, or trees would work them out.
    effects_by_split: Sequence[Floats]
    splits: Splits
    context: Context
    signal_to_noise: float

    def run(
        self, smooth: Floats, smooth_by_split: Sequence[Floats], mean: float
    ) -> dict[str, tuple[Floats, PlannedTrees]]:
        """Those that help, by name, with their held-out predictions.

        Trees alone take many rounds just to match the smooth model. So they are tried only if
        trees find something that it missed.
        """
        examples, weight = self.examples, self.weight / self.weight.mean()
        if len(examples) < LEAST_ROWS or len(self.inputs.features(examples, self.effects)) == 0:
            return {}

        def alone(effects: Floats) -> TreeData:
            features = self.inputs.features(examples, effects)
            return TreeData(examples.y, weight, features, np.zeros(len(examples), bool))

        def correction(smooth: Floats, effects: Floats) -> TreeData:
            total = smooth + effects.sum(axis=0)
            features = self.inputs.features(examples, effects, total)
            return TreeData(examples.y + mean - total, weight, features, np.zeros(len(total), bool))

        by_split = list(map(correction, smooth_by_split, self.effects_by_split))
        whole = correction(smooth, self.effects)
        predicted, trees = self._validated(whole, by_split, sees_smooth=True)
        if not (trees.spec.rounds or self.context.wants_trees):
            return {}
        corrected = self.splits.held_out([examples.y - data.label for data in by_split])
        tried = {
            "corrected": (corrected + predicted, trees),
            "trees": self._validated(
                alone(self.effects), list(map(alone, self.effects_by_split)), sees_smooth=False
            ),
        }
        found = {name: each for name, each in tried.items() if each[1].spec.rounds}
        if len(examples) <= VERY_MANY_ROWS or not found:
            return found
        y, weight = self.splits.held_out(examples.y), self.splits.held_out(weight)
        return dict([min(found.items(), key=lambda item: weight @ (y - item[1][0]) ** 2)])

    def _validated(
        self, whole: TreeData, by_split: list[TreeData], sees_smooth: bool
    ) -> tuple[Floats, PlannedTrees]:
        params = _params(len(whole)) | self.context.xgboost_params
        spec = TreeSpec(params, MOST_ROUNDS, self.inputs.types(whole.features))
        pairs = zip(by_split, self.splits.masks, strict=True)
        masked = [replace(data, held_out=mask) for data, mask in pairs]
        rounds, found = cross_validate(masked, spec, least_gain(self.signal_to_noise) / 2)
        part = TreePart(0.0, Booster(b""), sees_effects=True, sees_smooth=sees_smooth)
        return np.concatenate(found), PlannedTrees(part, replace(spec, rounds=rounds), whole)


def _params(rows: int) -> dict[str, Any]:
    """Shallow, slow and subsampled trees, which average noise best. More rows allow bolder ones."""
    if rows > VERY_MANY_ROWS:
        return BOLD_TREES | {"max_bin": 256}
    if rows > MANY_ROWS:
        return BOLD_TREES | {"max_bin": 64, "eta": 0.4, "lambda": 150}
    size = int(rows > 1_000)
    return {
        "max_depth": (3, 4)[size],
        "eta": (0.1, 0.12)[size],
        "max_bin": (32, 64)[size],
        "subsample": 0.7,
        "colsample_bynode": 0.6,
        "min_child_weight": max(np.sqrt(rows) / 5, 4),
        "lambda": 5.0,
    }
