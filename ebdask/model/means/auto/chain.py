"""The prior mean of a large table, as a chain of three models, each fitted to what the last left.

1. A smooth additive model, on the pilot: the first rows of the capped training sample.
2. A random effect for each level of the columns that have many, on every row of the table.
3. Boosted trees, on the sample. If they help in a short trial, they are also tried without the
   smooth model, and replace it if they do better so.

For small tables `stack.py` cross-validates several models. Here each row's cost matters more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.base.arrays import Additive, Floats, Integers, Sized
from ebdask.model.means.auto.effort import least_gain, rows_enough
from ebdask.model.means.auto.ensemble import Ensemble, Features, TreeInputs, TreePart
from ebdask.model.means.auto.random_effects import Factor, LevelEffects
from ebdask.model.means.auto.start import start_fold
from ebdask.model.means.protocol import Context, Partitioned, Training, outside
from ebdask.model.means.trees import (
    BOLD_TREES,
    Booster,
    Categories,
    TreeData,
    TreeSpec,
    cross_validate,
)
from ebdask.model.numerics.smooth import Examples, SmoothModel
from ebdask.model.numerics.weights import rough_prior_variance
from ebdask.model.rows import FEW_LEVELS, Rows

#: Each sweep is a pass for every factor. Crossed factors are nearly independent, so few are needed.
SWEEPS = 3
#: Trees may split on a column of at most this many levels. With more, a split mostly fits noise.
MOST_SPLIT_LEVELS = 256
#: The trial is small, since it only has to say whether trees help, and on which target.
TRIAL_ROWS, TRIAL_ROUNDS, TRIAL_BINS = 50_000, 25, 64
#: The trial holds out this many tenths of its rows. Final training holds out one, to stop early.
TRIAL_HELD_OUT_PARTS = 3
#: Structure too faint for the trial is taken to need this many parameters. Trees look for it only
#: if twice the trial's rows are too few to make those negligible.
FAINT_PARAMETERS = 75
MOST_ROUNDS = 300
#: The smooth model gets this many times the rows that are enough, since its rows are cheap.
REFIT_MARGIN = 2


@dataclass(frozen=True)
class FoldResiduals(Sized):
    """A partition as each fold's model sees it: a row for each fold, weight 0 in its own."""

    values: Floats
    weights: Floats
    #: A row for each factor.
    codes: Integers


@dataclass(frozen=True)
class FittedLevels:
    effects: LevelEffects
    #: For each factor and level: its total weight plus its penalty.
    precisions: tuple[Floats, ...]

    def leave_one_out(self, examples: Examples, residual: Floats, weight: Floats) -> Floats:
        """The summed effects as they would be had each row not taken part.

        A row of leverage h moves its level's effect by h/(1 − h) times its residual.
        """
        total = self.effects.predict(examples)
        leverage = weight / LevelEffects(self.effects.factors, self.precisions).each(examples)
        return np.asarray(
            total - (leverage / (1 - leverage.clip(0, 0.99))).sum(0) * (residual - total)
        )


NO_LEVELS = FittedLevels(LevelEffects((), ()), ())


@dataclass(frozen=True)
class _LevelSums(Additive, Sized):
    """By fold and level: Σw and Σwr. By fold: Σwr² and the rows."""

    weights: Floats
    totals: Floats
    squares: Floats
    rows: Integers


def backfit_levels(
    residuals: Partitioned[FoldResiduals], factors: Sequence[Factor], folds: int
) -> list[FittedLevels]:
    """Update one factor at a time, for all folds at once. The input is read only once."""
    effects: list[Floats] = [np.zeros((folds, factor.size + 1), np.float32) for factor in factors]
    precisions: list[Floats] = [np.ones_like(effect) for effect in effects]
    if len(factors) > 1:
        residuals = residuals.keep()
    for _ in range(SWEEPS if len(factors) > 1 else 1):
        for position in range(len(factors)):
            summaries = residuals.map(_sum_levels, position, tuple(effects))
            [sums] = summaries.merged(_LevelSums.merge, fan_in=4).collect()
            penalties = list(map(_penalty, sums.weights, sums.totals, sums.squares, sums.rows))
            precisions[position] = sums.weights + np.array(penalties, np.float32)[:, None]
            effects[position] = sums.totals / precisions[position]
    return [
        FittedLevels(
            LevelEffects(tuple(factors), tuple(effect[fold] for effect in effects)),
            tuple(precision[fold] for precision in precisions),
        )
        for fold in range(folds)
    ]


def _sum_levels(residuals: FoldResiduals, position: int, effects: Sequence[Floats]) -> _LevelSums:
    codes, size = residuals.codes.astype(np.intp), effects[position].shape[1]
    weights, totals = np.empty((2, *effects[position].shape), np.float32)
    squares = np.empty(len(weights))
    for fold, (value, weight) in enumerate(zip(residuals.values, residuals.weights, strict=True)):
        others = (effect[fold][codes[i]] for i, effect in enumerate(effects) if i != position)
        partial = (value - sum(others)).astype(np.float64)
        weights[fold] = np.bincount(codes[position], weight, size)
        totals[fold] = np.bincount(codes[position], weight * partial, size)
        squares[fold] = (weight * partial) @ partial
    return _LevelSums(weights, totals, squares, np.count_nonzero(residuals.weights, axis=1))


def _penalty(weights: Floats, totals: Floats, squares: float, rows: int) -> float:
    """The ratio of noise to level variance that has the greatest likelihood, in a one-way model.

    Each level's effect is then its Σwr/(Σw + penalty), the best linear unbiased predictor.
    """
    met = weights > 0
    weights, explained = weights[met].astype(np.float64), totals[met].astype(np.float64) ** 2

    def deviance(log_penalty: float) -> float:
        penalty = np.exp(log_penalty)
        partial = max(squares - np.sum(explained / (weights + penalty)), 1e-6 * squares, 1e-300)
        return float(rows * np.log(partial) + np.log1p(weights / penalty).sum())

    centre = np.log(weights.sum() / rows)
    found = minimize_scalar(deviance, bounds=(centre - 7, centre + 14), options={"xatol": 0.02})
    return float(np.exp(found.x))


@dataclass(frozen=True)
class _Chain:
    """One fold's model, filled in step by step."""

    features: Features
    smooth: SmoothModel
    #: A about the smooth model, which sets the rows' weights.
    prior_variance: float
    tree_inputs: TreeInputs
    levels: FittedLevels = NO_LEVELS
    #: Whether trees add to the smooth model. If not, they replace it.
    keeps_smooth: bool = True
    #: None if trees have nothing to split on, to validate on, or to gain.
    tree_spec: TreeSpec | None = None
    #: If the trial found nothing, more rows may yet, but trees get only the pilot to look in.
    trees_helped: bool = False

    def weight(self, examples: Examples) -> Floats:
        return self.features.response.weights(self.prior_variance, examples.noise_variance)

    def tree_data(self, examples: Examples) -> TreeData:
        """The target is y less the level effects and, if it is kept, less the smooth model.

        A row's level effects leave that row out, or they would hide some of its residual.
        """
        weight, target, extra_features = self.weight(examples), examples.y, []
        if self.keeps_smooth or self.levels.effects.factors:
            smooth = self.smooth.predict(examples)
            target = target - self.levels.leave_one_out(examples, target - smooth, weight)
            if self.keeps_smooth:
                target, extra_features = target - smooth, [smooth]
        features = self.tree_inputs.features(examples, *extra_features)
        return TreeData(target, weight, features, held_out=examples.inner_part == 0)

    def with_trees(self, booster: Booster | None) -> Ensemble:
        return Ensemble(
            features=self.features,
            intercept=0.0,
            smooth=self.smooth,
            smooth_weight=float(self.keeps_smooth),
            levels=self.levels.effects,
            levels_weight=1.0,
            others=(),
            tree_inputs=self.tree_inputs,
            trees=(TreePart(1.0, booster, sees_smooth=self.keeps_smooth),) if booster else (),
        )


def fit_chain(training: Training) -> list[Ensemble]:
    """One model for each fold. Every step runs for all folds at once."""
    context = training.context
    chains = training.per_fold(_fit_smooth).collect()

    by_size = sorted(enumerate(context.level_counts), key=lambda column: column[1])
    if factors := [Factor((column,), count) for column, count in by_size if count > FEW_LEVELS]:
        residuals = training.everything.map(_smooth_residuals, chains, factors, context)
        fitted = backfit_levels(residuals, factors, context.folds)
        chains = [replace(c, levels=levels) for c, levels in zip(chains, fitted, strict=True)]

    trial = training.on_first(TRIAL_ROWS * context.folds // (context.folds - 1))
    chains, jobs = trial.per_fold(_try_trees, each=chains).collect(), {}
    for fold, chain in enumerate(chains):
        if chain.tree_spec is not None:
            rows = training.sample() if chain.trees_helped else training.pilot
            jobs[fold] = rows.map(_tree_data, fold, context, chain), chain.tree_spec
    boosters = dict(zip(jobs, map(Booster, training.boost(list(jobs.values()))), strict=True))
    return [chain.with_trees(boosters.get(fold)) for fold, chain in enumerate(chains)]


def _fit_smooth(rows: Rows, context: Context) -> _Chain:
    """The terms are chosen on the first rows, and their coefficients refitted on enough more."""
    start = start_fold(rows, context)
    examples, counts, choosing = start.examples, context.level_counts, context.choosing_rows
    weight = 1 / (start.prior_variance + examples.noise_variance)
    smooth = start.smooth.pruned(examples.head(choosing), weight[:choosing])
    enough = max(
        rows_enough(REFIT_MARGIN * len(smooth.coefficients), start.signal_to_noise), choosing
    )
    smooth = smooth.refit(smooth.summarise(examples.head(enough), weight[:enough]))
    columns = [column for column, count in enumerate(counts) if count <= MOST_SPLIT_LEVELS]
    tree_inputs = TreeInputs(Categories.fit(examples.codes, counts, columns, MOST_SPLIT_LEVELS))
    return _Chain(start.features, smooth, start.prior_variance, tree_inputs)


def _smooth_residuals(
    rows: Rows, chains: Sequence[_Chain], factors: Sequence[Factor], context: Context
) -> FoldResiduals:
    values, weights = np.empty((2, len(chains), len(rows)), np.float32)
    for fold, chain in enumerate(chains):
        examples = chain.features.examples(working := context.to_train(rows, fold))
        trains = (rows.fold != fold) & ~chain.features.response.is_outlier(working)
        values[fold] = np.where(trains, examples.y - chain.smooth.predict(examples), 0)
        weights[fold] = trains * chain.weight(examples)
    return FoldResiduals(values, weights, rows.codes[[factor.columns[0] for factor in factors]])


def _try_trees(rows: Rows, context: Context, chain: _Chain) -> _Chain:
    """The trial: trees on the smooth model's residuals against trees alone. It sets `tree_spec`."""
    examples = chain.features.training_examples(rows)
    held_out = examples.inner_part < TRIAL_HELD_OUT_PARTS
    data = replace(chain.tree_data(examples), held_out=held_out)
    # Trees need a feature, rows to train on, and rows in the tenth that stops the final training.
    if len(data.features) == 0 or held_out.all() or not np.any(examples.inner_part == 0):
        return chain
    params = BOLD_TREES | context.xgboost_params

    def held_out_residuals(data: TreeData) -> tuple[int, Floats]:
        types = chain.tree_inputs.types(data.features)
        spec = TreeSpec(params | {"max_bin": TRIAL_BINS}, TRIAL_ROUNDS, types)
        rounds, [predicted] = cross_validate([data], spec)
        return rounds, data.label[held_out] - predicted

    rounds, residual = held_out_residuals(data)
    weight, noise_variance = data.weight[held_out], examples.noise_variance[held_out]
    if rounds:
        alone = replace(chain, keeps_smooth=False)
        _, residual_alone = held_out_residuals(
            replace(alone.tree_data(examples), held_out=held_out)
        )
        if weight @ residual_alone**2 < weight @ residual**2:
            chain, residual = alone, residual_alone

    typical_variance = chain.features.response.typical_variance
    signal_to_noise = rough_prior_variance(residual, noise_variance) / typical_variance
    may_find_more = rows_enough(FAINT_PARAMETERS, signal_to_noise) > 2 * len(examples)
    if not (rounds or may_find_more or context.wants_trees):
        return chain
    # XGBoost watches the root mean square, which falls by half the share that its square does.
    gain = float(np.sqrt(np.average(residual**2, weights=weight))) * least_gain(signal_to_noise) / 2
    types = chain.tree_inputs.types(chain.tree_data(examples.head(1)).features)
    spec = TreeSpec(params, MOST_ROUNDS, types, gain)
    return replace(chain, tree_spec=spec, trees_helped=rounds > 0)


def _tree_data(rows: Rows, fold: int, context: Context, chain: _Chain) -> TreeData:
    return chain.tree_data(chain.features.training_examples(outside(rows, fold, context)))
