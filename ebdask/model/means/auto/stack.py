"""Small tables: several models, cross-validated inside the training folds and then averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.means.auto.effort import least_gain, rows_enough
from ebdask.model.means.auto.ensemble import Ensemble, TreeInputs, TreePart
from ebdask.model.means.auto.kernel import GaussianProcess, tune_kernel
from ebdask.model.means.auto.random_effects import MixedModel, choose_factors
from ebdask.model.means.auto.start import Start, start_fold
from ebdask.model.means.auto.validation import Splits, cross_fit_levels, earned_shares
from ebdask.model.means.booster import Booster
from ebdask.model.means.protocol import Context, Training, TreeJob
from ebdask.model.means.trees import (
    BOLD_TREES,
    Categories,
    TreeData,
    TreeSpec,
    cross_validate,
    inner_splits,
)
from ebdask.model.numerics.basis import Term
from ebdask.model.numerics.smooth import Examples, SmoothModel, fit_smooth, fit_terms, linear_terms
from ebdask.model.numerics.weights import precision_weights
from ebdask.model.rows import FEW_LEVELS, Rows

#: Fewer training rows get their mean alone, and then a line alone.
LEAST_ROWS_FOR_A_LINE, LEAST_ROWS_FOR_A_STACK = 5, 10
#: Shrinking a single slope costs as often as it pays, so the linear model keeps one in full.
FREE_LINES = 1
#: Up to here, choosing its terms flatters the smooth model, so each split must choose anew.
RECHOSEN_ROWS = 5_000
#: A small metric among many gets only the quick models, and the smooth one only from here on.
LEAST_ROWS_FOR_LEAN_CURVES = 150
#: Below that, the ridge regression has curves of this degree in its place.
LEAN_DEGREE = 2
#: Held-out rows enough to rank the models and stop the trees.
VALIDATING_ROWS = 6_000
#: A residual beyond this many standard deviations pulls no harder than one at it.
HUBER_LIMIT = 3.0
#: The Gaussian process is judged on this many rows, and gets the rest only if it earns a share.
KERNEL_TRIAL_ROWS, LEAST_KERNEL_SHARE = 20_000, 0.1
#: It is taken to cut at most this share of the smooth model's sampling error.
KERNEL_CUT = 0.2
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
class _StackPlan:
    ensemble: Ensemble
    trees: list[PlannedTrees]


def fit_stack(training: Training) -> list[Ensemble]:
    kept = training.per_model(_plan).keep()
    plans = kept.map(_without_data).collect()
    jobs = [
        TreeJob(kept.at([fold]).map(_tree_data, position), trees.spec)
        for fold, plan in enumerate(plans)
        for position, trees in enumerate(plan.trees)
    ]
    boosters = map(Booster, training.boost(jobs))
    return [
        replace(
            plan.ensemble, trees=tuple(replace(t.part, booster=next(boosters)) for t in plan.trees)
        )
        for plan in plans
    ]


def _without_data(plan: _StackPlan) -> _StackPlan:
    return replace(plan, trees=[replace(trees, data=None) for trees in plan.trees])


def _tree_data(plan: _StackPlan, position: int) -> TreeData:
    data = plan.trees[position].data
    assert data is not None
    return data


def _plan(rows: Rows, context: Context) -> _StackPlan:
    is_lean = context.is_one_of_many and len(rows) <= MANY_ROWS
    has_smooth = not is_lean or len(rows) >= LEAST_ROWS_FOR_LEAN_CURVES
    start = start_fold(rows, context, is_linear=not has_smooth)
    stack = _Stack(start, context, rows.noise.space.outlier_limit(HUBER_LIMIT))
    stack.add_linear()
    shares = {"linear": 1.0}
    if stack.splits.masks and len(stack.examples) >= LEAST_ROWS_FOR_A_STACK:
        if has_smooth:
            stack.add_smooth(is_rechosen=not is_lean and len(stack.examples) <= RECHOSEN_ROWS)
        stack.add_levels()
        stack.add_ridge(degree=1 if has_smooth else LEAN_DEGREE)
        if not is_lean:
            stack.add_trees()
            stack.add_kernel()
        shares = stack.shares()
    used = ((shares[name], trees) for name, trees in stack.trees.items() if name in shares)
    return _StackPlan(
        stack.ensemble(shares), [replace(t, part=replace(t.part, weight=w)) for w, t in used]
    )


class _Stack:
    """One fold's candidates. All predict about the mean, and all but "trees" add level effects."""

    def __init__(self, start: Start, context: Context, huber_limit: float) -> None:
        self.huber_limit = huber_limit
        self.start, self.context, self.examples = start, context, start.examples
        self.splits = Splits(inner_splits(self.examples.inner_part, VALIDATING_ROWS))
        self._fit_smooth_and_levels()
        self.mean = float(np.average(self.examples.y, weights=self.total_weight))
        self.centred = self.examples.y - self.mean
        few = [c for c, count in enumerate(context.level_counts) if count <= FEW_LEVELS]
        self.inputs = TreeInputs(
            Categories.fit(self.examples.codes, context.level_counts, few, FEW_LEVELS)
        )
        #: By name: each candidate's held-out predictions, and what makes its other predictions.
        self.predictions: dict[str, Floats] = {}
        self.others: dict[str, SmoothModel | GaussianProcess] = {}
        self.trees: dict[str, PlannedTrees] = {}

    def _fit_smooth_and_levels(self) -> None:
        """Backfit the two, so that the smooth model's terms are chosen net of the level effects."""
        examples, counts, self.smooth = self.examples, self.context.level_counts, self.start.smooth
        factors = choose_factors(examples.codes, counts)
        mixed = MixedModel(examples, factors, self.start.prior_variance)
        residual = examples.y - self.smooth.predict(examples)
        mixed.estimate_variances(residual, self.context.seed)
        effects = mixed.effects(residual[None], mixed.weight[None])[0].predict(examples)
        self.net = replace(examples, y=examples.y - effects)
        self.net_weight = self._huber_weights(residual - effects, mixed.weight)
        if mixed.factors:
            self.smooth = fit_smooth(self.net, self.net_weight, self.start.linear, counts)
            residual = examples.y - self.smooth.predict(examples)
        self.cross_fit_levels = partial(cross_fit_levels, mixed, examples, residual)
        self.levels, self.effects = self.cross_fit_levels(self.net_weight)
        self.level_sum = self.effects.sum(axis=0)
        unexplained = residual - self.level_sum
        precision = precision_weights(unexplained, examples.noise_variance)
        self.total_weight = self._huber_weights(unexplained, precision)

    def _huber_weights(self, residual: Floats, weight: Floats) -> Floats:
        beyond_limit = np.abs(residual) * np.sqrt(weight) / self.huber_limit
        return weight / np.maximum(beyond_limit, 1)

    def _validate(self, name: str, predicted: Floats, offset: float) -> None:
        self.predictions[name] = predicted + self.splits.held_out(self.level_sum) - offset

    def add_linear(self) -> None:
        """The Fay-Herriot model on the user's own covariates, which the others have to beat."""
        net, weight, basis = self.net, self.net_weight, self.smooth.basis
        terms = linear_terms(net, weight, basis, self.context.level_counts)
        own = len(net.numbers) - self.start.features.derived
        terms = [term for term in terms if term.kind != "line" or term.column < own]
        if len(net) < LEAST_ROWS_FOR_A_LINE:
            terms = []
        self._add_with_one_penalty("linear", terms, FREE_LINES)

    def add_smooth(self, is_rechosen: bool) -> None:
        net, weight, counts = self.net, self.net_weight, self.context.level_counts
        if is_rechosen:
            by_split = [
                fit_smooth(net.take(~mask), weight[~mask], self.start.linear, counts)
                for mask in self.splits.masks
            ]
            self.smooth = self.smooth.refit(self.smooth.summarise(net, weight))
        else:
            self.smooth, by_split = self.splits.refit(self.smooth, net, weight)
        self.smooth_by_split = [model.predict(net) for model in by_split]
        self._validate("smooth", self.splits.held_out(self.smooth_by_split), self.mean)

    def add_levels(self) -> None:
        if self.levels.factors:
            self.predictions["levels"] = self.splits.held_out(self.level_sum)

    def add_ridge(self, degree: int) -> None:
        """One penalty for all lines suits many weak, correlated covariates."""
        basis = self.smooth.basis
        terms = linear_terms(self.net, self.net_weight, basis, self.context.level_counts)
        columns = [term.column for term in terms if term.kind == "line"]
        # A curve of degree 1 is the rank, which is only the line again unless there are knots.
        bent = (c for c in columns if len(basis.knots[c]) > 2 or basis.distinct[c] > degree > 1)
        terms += [Term("curve", column, degree) for column in bent]
        self._add_with_one_penalty("ridge", terms)

    def _add_with_one_penalty(
        self, name: str, terms: Sequence[Term], free_degrees: float = 0
    ) -> None:
        net, weight = self.net, self.net_weight
        model = fit_terms(
            net, weight, self.smooth.basis, terms, shared_penalty=True, free_degrees=free_degrees
        )
        self.others[name], by_split = self.splits.refit(model, net, weight)
        if by_split:
            self._validate(name, self.splits.predict(by_split, net), self.mean)

    def add_trees(self) -> None:
        centred = replace(self.examples, y=self.centred)
        trial = TreeTrial(
            centred,
            self.total_weight,
            self.inputs,
            self.effects,
            list(map(self._effects_without, self.splits.masks)),
            self.splits,
            self.context,
            self.start.signal_to_noise,
        )
        smooth = self.smooth.predict(self.examples)
        for name, (predicted, trees) in trial.run(smooth, self.smooth_by_split, self.mean).items():
            self.predictions[name], self.trees[name] = predicted, trees

    def _effects_without(self, held_out: Mask) -> Floats:
        _, effects = self.cross_fit_levels(self.net_weight * ~held_out)
        return np.where(held_out, self.effects, effects)

    def add_kernel(self) -> None:
        """If trees found no bias in the smooth model, this can only cut its sampling error."""
        net, weight = replace(self.net, y=self.net.y - self.mean), self.net_weight
        enough = rows_enough(len(self.smooth.coefficients), self.start.signal_to_noise)
        if not self.trees and len(net) > KERNEL_CUT * enough:
            return
        if (kernel := tune_kernel(net, weight, self.smooth)) is None:
            return
        for rows in sorted({min(KERNEL_TRIAL_ROWS, len(net)), len(net)}):
            first = Splits([mask[:rows] for mask in self.splits.masks])
            self.others["kernel"], by_split = first.refit(kernel, net.head(rows), weight[:rows])
            self._validate("kernel", self.splits.predict(by_split, net), 0.0)
            if rows < len(net) and self.shares().get("kernel", 0) < LEAST_KERNEL_SHARE:
                break

    def shares(self) -> dict[str, float]:
        y, weight = (self.splits.held_out(values) for values in (self.centred, self.total_weight))
        return earned_shares(self.predictions, "linear", y, weight, self.context.seed)

    def ensemble(self, shares: dict[str, float]) -> Ensemble:
        """The intercept adds the mean for the models that lack it."""
        smooth_weight = shares.get("smooth", 0.0) + shares.get("corrected", 0.0)
        with_mean = smooth_weight + shares.get("ridge", 0.0) + shares.get("linear", 0.0)
        return Ensemble(
            features=self.start.features,
            intercept=self.mean * (1 - with_mean),
            smooth=self.smooth,
            smooth_weight=smooth_weight,
            levels=self.levels,
            levels_weight=sum(shares.values()) - shares.get("trees", 0.0),
            others=tuple((shares[n], model) for n, model in self.others.items() if n in shares),
            tree_inputs=self.inputs,
            trees=(),
        )


@dataclass(frozen=True)
class TreeTrial:
    #: The training rows, with their response centred.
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
        """The trees that help, by name, with their held-out predictions.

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
