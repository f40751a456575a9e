"""Large tables: the smooth model, then level effects, then trees on what is left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.learn.auto.backfit import FittedLevels, Residuals, backfit_levels
from ebdask.learn.auto.blend import Blend, TreeInputs, TreePart
from ebdask.learn.auto.examples import Examples, View
from ebdask.learn.auto.levels import Factor, LevelEffects
from ebdask.learn.auto.smooth import Smooth
from ebdask.learn.auto.start import CHOOSING_ROWS, start_fold
from ebdask.learn.protocol import Setting, Training, outside
from ebdask.learn.target import excess_variance
from ebdask.learn.trees import Categories, Forest, TreeData, TreeSpec, cross_validate
from ebdask.prepare.encoder import FEW_LEVELS, Rows

#: Trees split on the levels of a column with at most this many.
SPLIT_LEVELS = 256
RACE_ROWS = 50_000
RACE_ROUNDS = 25
MOST_ROUNDS = 300
#: Trees stop once several more rounds would cut the final risk by less than this share.
WORTHWHILE_GAIN = 1e-3
NO_LEVELS = LevelEffects((), ())


@dataclass(frozen=True)
class _Stage:
    """One fold's model so far."""

    view: View
    smooth: Smooth
    excess: float
    levels: FittedLevels
    inputs: TreeInputs
    #: Whether trees add to the smooth model. If not, they replace it.
    keeps_smooth: bool = True
    spec: TreeSpec | None = None
    #: Whether trees found anything in the race. If not, the pilot's rows are enough for them.
    is_promising: bool = False

    def weight(self, examples: Examples) -> Floats:
        return (self.excess + self.view.target.typical_variance) / (self.excess + examples.variance)

    def tree_data(self, examples: Examples) -> TreeData:
        weight, label, further = self.weight(examples), examples.y, []
        if self.keeps_smooth or self.levels.precisions:
            smooth = self.smooth.predict(examples)
            label = label - self.levels.without_own_row(examples, label - smooth, weight)
            if self.keeps_smooth:
                label, further = label - smooth, [smooth]
        features = self.inputs.features(examples, *further)
        return TreeData(label, weight, features, examples.inner_part == 0)


def fit_chain(training: Training) -> list[Blend]:
    setting = training.setting
    stages = training.per_fold(_fit_smooth).collect()
    by_size = sorted(enumerate(setting.level_counts), key=lambda column: column[1])
    if factors := [Factor((column,), count) for column, count in by_size if count > FEW_LEVELS]:
        residuals = training.everything.map(_residuals, stages, factors)
        fitted = backfit_levels(residuals, factors, setting.folds)
        stages = [replace(s, levels=levels) for s, levels in zip(stages, fitted, strict=True)]
    stages = training.per_fold(_plan_trees, each=stages).collect()
    rows = {True: training.sample, False: training.pilot}
    jobs = [
        (rows[stage.is_promising].map(_tree_data, fold, setting, stage), stage.spec)
        for fold, stage in enumerate(stages)
        if stage.spec is not None
    ]
    models = iter(training.boost(jobs))
    return [
        Blend(
            stage.view,
            0.0,
            stage.smooth,
            float(stage.keeps_smooth),
            stage.levels.levels,
            1.0,
            (),
            stage.inputs,
            ()
            if stage.spec is None
            else (TreePart(1.0, Forest(next(models)), sees_smooth=stage.keeps_smooth),),
        )
        for stage in stages
    ]


def _fit_smooth(rows: Rows, setting: Setting) -> _Stage:
    start = start_fold(rows, setting)
    examples, counts = start.examples, setting.level_counts
    weight = 1 / (start.excess + examples.variance)
    smooth = start.smooth.pruned(examples.head(CHOOSING_ROWS), weight[:CHOOSING_ROWS])
    smooth = smooth.refit(smooth.summarise(examples, weight))
    columns = [column for column, count in enumerate(counts) if count <= SPLIT_LEVELS]
    inputs = TreeInputs(Categories.fit(examples.codes, counts, columns, SPLIT_LEVELS))
    return _Stage(start.view, smooth, start.excess, FittedLevels(NO_LEVELS, ()), inputs)


def _residuals(rows: Rows, stages: Sequence[_Stage], factors: Sequence[Factor]) -> Residuals:
    values, weights = np.empty((2, len(stages), len(rows)), np.float32)
    for fold, stage in enumerate(stages):
        examples = stage.view.examples(rows)
        trains = (rows.fold != fold) & stage.view.target.is_tame(rows)
        values[fold] = np.where(trains, examples.y - stage.smooth.predict(examples), 0)
        weights[fold] = trains * stage.weight(examples)
    return Residuals(values, weights, rows.codes[[factor.columns[0] for factor in factors]])


def _plan_trees(rows: Rows, setting: Setting, stage: _Stage) -> _Stage:
    """Race trees on the smooth model's residuals against trees alone, on a few rows."""
    examples = stage.view.training_examples(rows.head(RACE_ROWS))
    held_out = examples.inner_part < 3
    data = replace(stage.tree_data(examples), held_out=held_out)
    if len(data.features) == 0 or not 0 < np.mean(examples.inner_part == 0) <= held_out.mean() < 1:
        return stage
    params = _tree_params(setting)

    def leftover(data: TreeData) -> tuple[int, Floats]:
        spec = TreeSpec(params | {"max_bin": 64}, RACE_ROUNDS, stage.inputs.types(data.features))
        rounds, [guess] = cross_validate([data], spec)
        return rounds, data.label[held_out] - guess

    rounds, left = leftover(data)
    weight, variance = data.weight[held_out], examples.variance[held_out]
    if rounds:
        alone = replace(stage, keeps_smooth=False)
        _, left_alone = leftover(replace(alone.tree_data(examples), held_out=held_out))
        if weight @ left_alone**2 < weight @ left**2:
            stage, left = alone, left_alone

    # Cutting the weighted squared error by a share d cuts the final risk by about d·σ²/A.
    typical = stage.view.target.typical_variance
    share = WORTHWHILE_GAIN * min(excess_variance(left, variance) / typical, 10)
    error = float(np.average(left**2, weights=weight))
    types = stage.inputs.types(stage.tree_data(examples.head(1)).features)
    least_gain = float(np.sqrt(error)) * share / 2
    return replace(
        stage, spec=TreeSpec(params, MOST_ROUNDS, types, least_gain), is_promising=rounds > 0
    )


def _tree_params(setting: Setting) -> dict[str, float | str]:
    """Few, small trees with long steps. The penalty keeps chance splits from costing much.

    There is no least gain for a split: a pure interaction shows none until its second level.
    """
    return {
        "grow_policy": "lossguide",
        "max_depth": 7,
        "max_leaves": 18,
        "eta": 0.5,
        "lambda": 300,
        "max_bin": 512,
        "base_score": 0.0,
        "seed": setting.seed % 2**31,
        "nthread": setting.threads,
    }


def _tree_data(rows: Rows, fold: int, setting: Setting, stage: _Stage) -> TreeData:
    return stage.tree_data(stage.view.training_examples(outside(rows, fold, setting)))
