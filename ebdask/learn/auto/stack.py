"""Small tables: several models, cross-validated inside the training folds and then averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from ebdask.arrays import Floats, Mask
from ebdask.engine.partitions import Partitions
from ebdask.learn.auto.basis import Term
from ebdask.learn.auto.blend import Blend, TreeInputs, TreePart
from ebdask.learn.auto.examples import Examples
from ebdask.learn.auto.kernel import Kernel, tune_kernel
from ebdask.learn.auto.levels import LevelEffects, MixedModel, choose_factors
from ebdask.learn.auto.smooth import Smooth, fit_smooth, fit_terms, plain_terms
from ebdask.learn.auto.start import Start, huber_weights, start_fold
from ebdask.learn.gram import Gram
from ebdask.learn.protocol import Setting, Training
from ebdask.learn.target import precision_weights
from ebdask.learn.trees import Categories, Forest, TreeData, TreeSpec, cross_validate, inner_splits
from ebdask.prepare.encoder import FEW_LEVELS, Rows
from ebdask.prepare.hashing import INNER_PARTS

LEAST_ROWS_FOR_TREES = 80
#: A model with less weight than this is not worth its predictions.
LEAST_WEIGHT = 0.02


@dataclass(frozen=True)
class _Trees:
    """Trees still to be trained, on all of a fold's training rows."""

    part: TreePart
    spec: TreeSpec
    data: TreeData | None


@dataclass(frozen=True)
class _Plan:
    blend: Blend
    trees: list[_Trees]


def fit_stack(training: Training) -> list[Blend]:
    kept = training.per_fold(_plan).keep()
    plans = kept.map(_without_data).collect()
    jobs = [
        (Partitions[_Plan](kept.engine, [task]).map(_tree_data, position), trees.spec)
        for task, plan in zip(kept.tasks, plans, strict=True)
        for position, trees in enumerate(plan.trees)
    ]
    models = iter(training.boost(jobs))
    return [
        replace(
            plan.blend,
            trees=tuple(replace(t.part, forest=Forest(next(models))) for t in plan.trees),
        )
        for plan in plans
    ]


def _without_data(plan: _Plan) -> _Plan:
    return replace(plan, trees=[replace(trees, data=None) for trees in plan.trees])


def _tree_data(plan: _Plan, position: int) -> TreeData:
    data = plan.trees[position].data
    assert data is not None
    return data


def _plan(rows: Rows, setting: Setting) -> _Plan:
    start = start_fold(rows, setting)
    examples, y = start.examples, start.examples.y
    smooth, mixed, levels = _smooth_and_levels(start, setting)
    net = replace(examples, y=y - levels.predict(examples))
    weight = mixed.weight
    if not setting.is_rate:
        weight = huber_weights(net.y - smooth.predict(net), weight)

    # The simpler models predict about this mean, so that leaving them all out leaves the mean.
    mean = float(np.average(y, weights=weight))
    terms = plain_terms(net, weight, smooth.scales, setting.level_counts)
    terms += [Term("curve", t.column) for t in terms if t.kind == "line" and _is_bent(smooth, t)]
    ridge = fit_terms(net, weight, smooth.scales, terms, shared_penalty=True)
    centred = replace(net, y=net.y - mean)
    kernel = tune_kernel(centred, weight, smooth)

    splits = inner_splits(examples.inner_part)
    smooth, smooth_by_split = _cross_fit(smooth, net, weight, splits)
    ridge, ridge_by_split = _cross_fit(ridge, net, weight, splits)
    levels, held_out_effects = _cross_fit_levels(mixed, examples, smooth, weight)
    few = [c for c, count in enumerate(setting.level_counts) if count <= FEW_LEVELS]
    categories = Categories.fit(examples.codes, setting.level_counts, few, FEW_LEVELS)
    inputs = TreeInputs(categories)
    blend = Blend(start.view, mean, smooth, 0.0, levels, 0.0, (), inputs, ())
    if len(splits) < 2 and len(examples) < LEAST_ROWS_FOR_TREES:
        return _Plan(blend, [])

    def held_out(by_split: Sequence[Floats]) -> Floats:
        return np.concatenate([values[mask] for values, mask in zip(by_split, splits, strict=True)])

    level_sum = held_out_effects.sum(axis=0)
    judged_levels = held_out([level_sum] * len(splits))
    guesses = {
        "smooth": held_out(smooth_by_split) - mean + judged_levels,
        "ridge": held_out(ridge_by_split) - mean + judged_levels,
    }
    if kernel is not None:
        kernel, kernel_by_split = _cross_fit(kernel, centred, weight, splits)
        guesses["kernel"] = held_out(kernel_by_split) + judged_levels
    if mixed.factors:
        guesses["levels"] = judged_levels
    weight = precision_weights(y - smooth.predict(examples) - level_sum, examples.variance)
    if not setting.is_rate:
        weight = huber_weights(y - smooth.predict(examples) - level_sum, weight)

    trees = {}
    features = inputs.features(examples, held_out_effects)
    if len(examples) >= LEAST_ROWS_FOR_TREES and len(features):
        data = TreeData(y - mean, weight / weight.mean(), features, np.zeros(len(y), bool))
        spec = TreeSpec(_tree_params(len(y), setting), 400, inputs.types(features))
        rounds, found = cross_validate(
            [replace(data, held_out=mask) for mask in splits], spec, 3e-4
        )
        if rounds:
            guesses["trees"] = np.concatenate(found)
            trees["trees"] = _Trees(
                TreePart(0, Forest(b""), True), replace(spec, rounds=rounds), data
            )

        def on_residual(smooth_values: Floats, mask: Mask) -> TreeData:
            total = smooth_values + level_sum
            features = inputs.features(examples, held_out_effects, total)
            return TreeData(y - total, data.weight, features, mask)

        data = on_residual(smooth.predict(examples), data.held_out)
        spec = replace(spec, feature_types=inputs.types(data.features))
        rounds, found = cross_validate(list(map(on_residual, smooth_by_split, splits)), spec, 3e-4)
        if rounds:
            guesses["corrected"] = guesses["smooth"] + np.concatenate(found)
            part = TreePart(0, Forest(b""), True, True)
            trees["corrected"] = _Trees(part, replace(spec, rounds=rounds), data)

    judged = held_out([y - mean] * len(splits)), held_out([weight] * len(splits))
    share = _stacking_weights(guesses, *judged, setting.seed)
    smooth_weight = share.get("smooth", 0.0) + share.get("corrected", 0.0)
    others: dict[str, Smooth | Kernel | None] = {"ridge": ridge, "kernel": kernel}
    blend = replace(
        blend,
        intercept=mean * (1 - smooth_weight - share.get("ridge", 0.0)),
        smooth_weight=smooth_weight,
        levels_weight=sum(share.values()) - share.get("trees", 0.0),
        others=tuple((share[n], model) for n, model in others.items() if model and n in share),
    )
    used = ((share[name], found) for name, found in trees.items() if name in share)
    return _Plan(blend, [replace(t, part=replace(t.part, weight=w)) for w, t in used])


def _is_bent(smooth: Smooth, term: Term) -> bool:
    return len(smooth.scales.knots[term.column]) > 2


def _smooth_and_levels(start: Start, setting: Setting) -> tuple[Smooth, MixedModel, LevelEffects]:
    """Backfit the two, so that the smooth model's terms are chosen net of the level effects."""
    examples, smooth = start.examples, start.smooth
    mixed = MixedModel(examples, choose_factors(examples.codes, setting.level_counts), start.excess)
    residual = examples.y - smooth.predict(examples)
    mixed.estimate_variances(residual, setting.seed)
    [levels] = mixed.effects(residual[:, None], mixed.weight[:, None])
    if mixed.factors:
        net = replace(examples, y=examples.y - levels.predict(examples))
        smooth = fit_smooth(net, mixed.weight, start.plain, setting.level_counts)
        residual = examples.y - smooth.predict(examples)
        [levels] = mixed.effects(residual[:, None], mixed.weight[:, None])
    return smooth, mixed, levels


def _cross_fit(model, examples: Examples, weight: Floats, splits: Sequence[Mask]):
    """The model fitted to all rows, and every row's predictions from the fit without each split."""
    rest = ~np.any(splits, axis=0) if splits else np.ones(len(examples), bool)
    grams = [model.summarise(examples.take(mask), weight[mask]) for mask in (*splits, rest)]
    without = (Gram.merge(grams[:i] + grams[i + 1 :]) for i in range(len(splits)))
    return model.refit(Gram.merge(grams)), [model.refit(g).predict(examples) for g in without]


def _cross_fit_levels(
    mixed: MixedModel, examples: Examples, smooth: Smooth, weight: Floats
) -> tuple[LevelEffects, Floats]:
    """The effects from all rows, and each row's effects from the other inner parts."""
    residual = examples.y - smooth.predict(examples)
    weights = weight[:, None] * (examples.inner_part[:, None] != np.arange(INNER_PARTS + 1))
    *by_part, levels = mixed.effects(residual[:, None], weights)
    held_out = np.empty((len(mixed.factors), len(examples)), np.float32)
    for part, effects in enumerate(by_part):
        mask = examples.inner_part == part
        held_out[:, mask] = effects.each(examples.take(mask))
    return levels, held_out


def _tree_params(rows: int, setting: Setting) -> dict[str, float]:
    return {
        "max_depth": 3 if rows < 1_000 else 4 if rows < 10_000 else 6,
        "eta": 0.1 if rows < 10_000 else 0.15,
        "subsample": 0.7,
        "colsample_bynode": 0.6,
        "min_child_weight": float(np.clip(np.sqrt(rows) / 5, 4, 40)),
        "lambda": 5.0,
        "max_bin": 32 if rows < 1_000 else 64 if rows < 10_000 else 128,
        "base_score": 0.0,
        "seed": setting.seed % 2**31,
        "nthread": setting.threads,
    }


def _stacking_weights(
    guesses: dict[str, Floats], y: Floats, weight: Floats, seed: int
) -> dict[str, float]:
    """Non-negative least squares, averaged over reweightings so that near ties share the weight."""
    design = np.array(list(guesses.values()), np.float64)
    random = np.random.default_rng(seed)
    draws = []
    for _ in range(30):
        gram = Gram.of(design.copy(), y, weight * random.exponential(size=len(y)))
        # One row's worth of pull toward equal shares keeps the weights bounded on tiny tables.
        pull = 2 * gram.yy / len(y) + 1e-9 * np.trace(gram.xx) + 1e-12
        root = np.linalg.cholesky(gram.xx + pull * np.eye(len(design)))
        draws.append(nnls(root.T, np.linalg.solve(root, gram.xy + pull / len(design)))[0])
    shares = np.mean(draws, axis=0)
    kept = shares >= LEAST_WEIGHT
    rescale = shares.sum() / (shares[kept].sum() or 1)
    return {n: float(s * rescale) for n, s, k in zip(guesses, shares, kept, strict=True) if k}
