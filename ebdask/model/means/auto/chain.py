"""The prior mean of a large table, as a chain of three models, each fitted to what the last left.

1. A smooth additive model, on the pilot: the first rows of the capped training sample.
2. A random effect for each level of the columns that have many, on every row of the table.
3. Boosted trees, on the sample. If they help in a short trial, they are also tried without the
   smooth model, and replace it if they do better so.

For small tables `stack.py` cross-validates several models. Here each row's cost matters more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from ebdask.base.arrays import Floats, batches
from ebdask.model.kernels import COMPILED_ROWS
from ebdask.model.means.auto.backfit import NO_LEVELS, FittedLevels, Residuals, backfit_levels
from ebdask.model.means.auto.effort import least_gain, rows_enough
from ebdask.model.means.auto.ensemble import Ensemble, Features, TreeInputs, TreePart
from ebdask.model.means.auto.random_effects import Factor
from ebdask.model.means.auto.start import start_fold
from ebdask.model.means.booster import Booster
from ebdask.model.means.protocol import Context, Training
from ebdask.model.means.trees import (
    BOLD_TREES,
    Categories,
    TreeData,
    TreeSpec,
    cross_validate,
)
from ebdask.model.numerics.smooth import Examples, SmoothModel
from ebdask.model.numerics.weights import rough_prior_variance
from ebdask.model.rows import FEW_LEVELS, Rows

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
#: An L1 penalty of this many residual sds gives a leaf no value unless its rows' sum exceeds that.
#: So the splits that only fit noise, which are most of a late tree's, cost little. A small sample
#: has small leaves, and gets less of it.
L1_PENALTY = 35
#: The rows that each model gets for what the pilot was too short for, or the trial too faint.
FURTHER_ROWS = 320_000
#: The smooth model gets this many times the rows that are enough, since its rows are cheap.
REFIT_MARGIN = 2


@dataclass(frozen=True)
class _Chain:
    """One model, filled in step by step."""

    features: Features
    smooth: SmoothModel
    #: A about the smooth model, which sets the rows' weights.
    prior_variance: float
    tree_inputs: TreeInputs
    #: As many as the smooth model can use.
    smooth_rows: int
    #: From the rows that train this model alone, since its trees depend on them.
    levels: FittedLevels = NO_LEVELS
    #: Whether trees add to the smooth model. If not, they replace it.
    keeps_smooth: bool = True
    #: None if trees have nothing to split on, to validate on, or to gain.
    tree_spec: TreeSpec | None = None
    #: If the trial found nothing, more rows may yet, but trees get only a part of the sample.
    trees_helped: bool = False

    def weight(self, examples: Examples) -> Floats:
        return self.features.response.weights(self.prior_variance, examples.noise_variance)

    def refitted(self, examples: Examples) -> "_Chain":
        examples = examples.head(self.smooth_rows)
        gram = self.smooth.summarise(examples, 1 / (self.prior_variance + examples.noise_variance))
        return replace(self, smooth=self.smooth.refit(gram))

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

    def training_data(self, rows: Rows) -> TreeData:
        rows = self.features.response.without_outliers(rows)
        data = self.tree_data(self.features.examples(rows, have_trained=True))
        return replace(data, priority=rows.priority)

    def finished(self, levels: FittedLevels, booster: Booster | None) -> Ensemble:
        return Ensemble(
            features=self.features,
            intercept=0.0,
            smooth=self.smooth,
            smooth_weight=float(self.keeps_smooth),
            levels=levels.effects,
            levels_weight=1.0,
            others=(),
            tree_inputs=self.tree_inputs,
            trees=(TreePart(1.0, booster, sees_smooth=self.keeps_smooth),) if booster else (),
        )


def fit_chain(training: Training) -> list[Ensemble]:
    """One for each fold. Every step runs for all models at once."""
    context = training.context
    chains = training.per_model(_fit_smooth).collect()
    if training.sample is not training.pilot:
        chains = _refitted_if_short(training, chains)
    chains, levels = _with_levels(training, chains)

    trial = training.on_first(int(TRIAL_ROWS / context.training_share(0)))
    chains = trial.per_model(_try_trees, each=chains).collect()
    jobs = {
        model: training.tree_job(
            model, chain.tree_spec, chain.training_data, inf if chain.trees_helped else FURTHER_ROWS
        )
        for model, chain in enumerate(chains)
        if chain.tree_spec is not None
    }
    boosters = dict(zip(jobs, map(Booster, training.boost(list(jobs.values()))), strict=True))
    models = context.by_fold(range(context.models))
    return [chains[m].finished(own, boosters.get(m)) for m, own in zip(models, levels, strict=True)]


def _fit_smooth(rows: Rows, context: Context) -> _Chain:
    """The terms are chosen on the first rows, and their coefficients refitted on enough more."""
    start = start_fold(rows, context)
    examples, counts, choosing = start.examples, context.level_counts, context.choosing_rows
    weight = 1 / (start.prior_variance + examples.noise_variance[:choosing])
    smooth = start.smooth.pruned(examples.head(choosing), weight)
    enough = max(
        rows_enough(REFIT_MARGIN * len(smooth.coefficients), start.signal_to_noise), choosing
    )
    columns = [column for column, count in enumerate(counts) if count <= MOST_SPLIT_LEVELS]
    tree_inputs = TreeInputs(Categories.fit(examples.codes, counts, columns, MOST_SPLIT_LEVELS))
    chain = _Chain(start.features, smooth, start.prior_variance, tree_inputs, enough)
    return chain.refitted(examples)


def _refitted_if_short(training: Training, chains: list[_Chain]) -> list[_Chain]:
    """Where the signal is weak, the pilot has too few rows for the smooth model."""
    context = training.context
    share = context.training_share(0)
    are_short = [
        min(chain.smooth_rows / REFIT_MARGIN, FURTHER_ROWS) > share * context.pilot_cap
        for chain in chains
    ]
    if not any(are_short):
        return chains
    longer = training.on_first(int(FURTHER_ROWS / share)).per_model(_refit, each=chains).collect()
    return [longer[model] if short else chains[model] for model, short in enumerate(are_short)]


def _refit(rows: Rows, context: Context, chain: _Chain) -> _Chain:
    return chain.refitted(chain.features.training_examples(rows))


def _with_levels(
    training: Training, chains: list[_Chain]
) -> tuple[list[_Chain], list[FittedLevels]]:
    """The chains with their level effects, and each fold's own.

    A level has few rows however long the table is, so a fold's effects use all the other folds.
    """
    context, folds = training.context, np.arange(training.context.folds)
    by_size = sorted(enumerate(context.level_counts), key=lambda column: column[1])
    factors = [Factor((column,), count) for column, count in by_size if count > FEW_LEVELS]
    if not factors:
        return chains, [NO_LEVELS] * context.folds
    fits = [(model, context.trains(folds, model)) for model in range(context.models)]
    if context.models < context.folds:
        fits += [(fold % context.models, folds != fold) for fold in range(context.folds)]
    models, trains = zip(*fits, strict=True)
    residuals = training.everything.map(_smooth_residuals, chains, factors, context)
    fitted = backfit_levels(residuals, factors, np.array(models), np.column_stack(trains))
    chains = [replace(chain, levels=own) for chain, own in zip(chains, fitted, strict=False)]
    return chains, fitted[-context.folds :]


def _smooth_residuals(
    rows: Rows, chains: Sequence[_Chain], factors: Sequence[Factor], context: Context
) -> Residuals:
    values, weights = np.empty((2, len(chains), len(rows)), np.float32)
    for model, chain in enumerate(chains):
        for batch in batches(len(rows), 4 * COMPILED_ROWS):
            examples = chain.features.examples(working := context.to_train(rows.take(batch), model))
            is_used = ~chain.features.response.is_outlier(working)
            values[model, batch] = np.where(is_used, examples.y - chain.smooth.predict(examples), 0)
            weights[model, batch] = is_used * chain.weight(examples)
    codes = rows.codes[[factor.columns[0] for factor in factors]]
    return Residuals(values, weights, rows.fold, codes)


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
    sd = float(np.sqrt(np.average(residual**2, weights=weight)))
    # XGBoost watches the root mean square, which falls by half the share that its square does.
    gain = sd * least_gain(signal_to_noise) / 2
    trained = min(context.sample_cap, context.usable_rows) * context.training_share(0)
    plenty = min(trained / FURTHER_ROWS, 1)
    params |= {"max_leaves": 14, "lambda": 100, "alpha": L1_PENALTY * plenty * sd}
    types = chain.tree_inputs.types(chain.tree_data(examples.head(1)).features)
    spec = TreeSpec(params, MOST_ROUNDS, types, gain)
    return replace(chain, tree_spec=spec, trees_helped=rounds > 0)
