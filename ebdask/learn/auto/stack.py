"""Small tables: several models, cross-validated inside the training folds and then averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.engine.partitions import Partitions
from ebdask.learn.auto.ensemble import Ensemble, TreeInputs, TreePart
from ebdask.learn.auto.kernel import GaussianProcess, tune_kernel
from ebdask.learn.auto.levels import MixedModel, choose_factors
from ebdask.learn.auto.start import Start, start_fold
from ebdask.learn.auto.validation import Splits, cross_fit_levels, stacking_weights
from ebdask.learn.protocol import Context, Training
from ebdask.learn.trees import Booster, Categories, TreeData, TreeSpec, cross_validate, inner_splits
from ebdask.numerics.basis import Term
from ebdask.numerics.smooth import SmoothModel, fit_smooth, fit_terms, linear_terms
from ebdask.numerics.weights import precision_weights
from ebdask.rows import FEW_LEVELS, Rows

#: Fewer rows leave trees, whose leaves need several each, nothing to split.
LEAST_ROWS_FOR_TREES = 80
#: Trees stop once more rounds cut the held-out loss by less than this share.
LEAST_GAIN, MOST_ROUNDS = 5e-4, 400
#: Up to here, choosing its terms flatters the smooth model, so each split must choose anew.
RECHOSEN_ROWS = 5_000
#: Held-out rows enough to rank the models and stop the trees.
VALIDATING_ROWS = 6_000
#: A residual beyond this many standard deviations pulls no harder than one at it.
HUBER_LIMIT = 3.0


@dataclass(frozen=True)
class _PlannedTrees:
    """Trees still to be trained, on all of a fold's training rows."""

    part: TreePart
    spec: TreeSpec
    data: TreeData | None


@dataclass(frozen=True)
class _StackPlan:
    ensemble: Ensemble
    trees: list[_PlannedTrees]


def fit_stack(training: Training) -> list[Ensemble]:
    kept = training.per_fold(_plan).keep()
    plans = kept.map(_without_data).collect()
    jobs = [
        (Partitions[_StackPlan](kept.engine, [task]).map(_tree_data, position), trees.spec)
        for task, plan in zip(kept.tasks, plans, strict=True)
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
    stack = _Stack(start_fold(rows, context), context, rows.noise.has_outliers)
    if not stack.splits.masks:
        return _StackPlan(stack.ensemble({}), [])
    stack.add_smooth()
    stack.add_ridge()
    stack.add_kernel()
    stack.add_trees()
    y, weight = (stack.splits.held_out(values) for values in (stack.centred, stack.total_weight))
    shares = stacking_weights(stack.predictions, y, weight, context.seed)
    used = ((shares[name], trees) for name, trees in stack.trees.items() if name in shares)
    return _StackPlan(
        stack.ensemble(shares), [replace(t, part=replace(t.part, weight=w)) for w, t in used]
    )


class _Stack:
    """One fold's candidates. All predict about the mean, and all but "trees" add level effects."""

    def __init__(self, start: Start, context: Context, has_outliers: bool) -> None:
        self.huber_limit = HUBER_LIMIT if has_outliers else np.inf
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
        self.trees: dict[str, _PlannedTrees] = {}

    def _fit_smooth_and_levels(self) -> None:
        """Backfit the two, so that the smooth model's terms are chosen net of the level effects."""
        examples, counts, self.smooth = self.examples, self.context.level_counts, self.start.smooth
        factors = choose_factors(examples.codes, counts)
        mixed = MixedModel(examples, factors, self.start.prior_variance)
        residual = examples.y - self.smooth.predict(examples)
        mixed.estimate_variances(residual, self.context.seed)
        effects = mixed.effects(residual[:, None], mixed.weight[:, None])[0].predict(examples)
        self.net = replace(examples, y=examples.y - effects)
        self.net_weight = self._huber_weights(residual - effects, mixed.weight)
        if mixed.factors:
            self.smooth = fit_smooth(self.net, self.net_weight, self.start.linear, counts)
            residual = examples.y - self.smooth.predict(examples)
        self.levels, self.effects = cross_fit_levels(mixed, examples, residual, self.net_weight)
        self.level_sum = self.effects.sum(axis=0)
        unexplained = residual - self.level_sum
        precision = precision_weights(unexplained, examples.noise_variance)
        self.total_weight = self._huber_weights(unexplained, precision)

    def _huber_weights(self, residual: Floats, weight: Floats) -> Floats:
        beyond_limit = np.abs(residual) * np.sqrt(weight) / self.huber_limit
        return weight / np.maximum(beyond_limit, 1)

    def _validate(self, name: str, by_split: Sequence[Floats], offset: float) -> None:
        centred = [predicted + self.level_sum - offset for predicted in by_split]
        self.predictions[name] = self.splits.held_out(centred)

    def add_smooth(self) -> None:
        net, weight, counts = self.net, self.net_weight, self.context.level_counts
        self.smooth, self.smooth_by_split = self.splits.refit(self.smooth, net, weight)
        if len(net) <= RECHOSEN_ROWS:
            self.smooth_by_split = [
                fit_smooth(net.take(~mask), weight[~mask], self.start.linear, counts).predict(net)
                for mask in self.splits.masks
            ]
        self._validate("smooth", self.smooth_by_split, self.mean)
        if self.levels.factors:
            self.predictions["levels"] = self.splits.held_out(self.level_sum)

    def add_ridge(self) -> None:
        """One penalty for all lines suits many weak, correlated covariates."""
        basis = self.smooth.basis
        terms = linear_terms(self.net, self.net_weight, basis, self.context.level_counts)
        bent = (t.column for t in terms if t.kind == "line" and len(basis.knots[t.column]) > 2)
        terms += [Term("curve", column) for column in bent]
        ridge = fit_terms(self.net, self.net_weight, basis, terms, shared_penalty=True)
        self.others["ridge"], by_split = self.splits.refit(ridge, self.net, self.net_weight)
        self._validate("ridge", by_split, self.mean)

    def add_kernel(self) -> None:
        centred = replace(self.net, y=self.net.y - self.mean)
        if kernel := tune_kernel(centred, self.net_weight, self.smooth):
            self.others["kernel"], by_split = self.splits.refit(kernel, centred, self.net_weight)
            self._validate("kernel", by_split, 0.0)

    def add_trees(self) -> None:
        """Trees alone, and trees that correct the smooth model."""
        examples, weight = self.examples, self.total_weight / self.total_weight.mean()
        features = self.inputs.features(examples, self.effects)
        if len(examples) < LEAST_ROWS_FOR_TREES or len(features) == 0:
            return
        alone = TreeData(self.centred, weight, features, np.zeros(len(examples), bool))
        self._try_trees("trees", alone, [alone] * len(self.splits.masks), 0.0)

        def correction(smooth: Floats) -> TreeData:
            total = smooth + self.level_sum
            features = self.inputs.features(examples, self.effects, total)
            return replace(alone, label=examples.y - total, features=features)

        whole = correction(self.smooth.predict(examples))
        by_split = list(map(correction, self.smooth_by_split))
        self._try_trees("corrected", whole, by_split, self.predictions["smooth"])

    def _try_trees(
        self, name: str, whole: TreeData, by_split: list[TreeData], offset: Floats | float
    ) -> None:
        params = _tree_params(len(whole)) | self.context.xgboost_params
        spec = TreeSpec(params, MOST_ROUNDS, self.inputs.types(whole.features))
        masked = [
            replace(d, held_out=mask) for d, mask in zip(by_split, self.splits.masks, strict=True)
        ]
        rounds, found = cross_validate(masked, spec, LEAST_GAIN)
        if rounds:
            self.predictions[name] = offset + np.concatenate(found)
            part = TreePart(0.0, Booster(b""), sees_effects=True, sees_smooth=name == "corrected")
            self.trees[name] = _PlannedTrees(part, replace(spec, rounds=rounds), whole)

    def ensemble(self, shares: dict[str, float]) -> Ensemble:
        """The smooth and ridge models include the mean. The intercept adds it for the others."""
        smooth_weight = shares.get("smooth", 0.0) + shares.get("corrected", 0.0)
        return Ensemble(
            features=self.start.features,
            intercept=self.mean * (1 - smooth_weight - shares.get("ridge", 0.0)),
            smooth=self.smooth,
            smooth_weight=smooth_weight,
            levels=self.levels,
            levels_weight=sum(shares.values()) - shares.get("trees", 0.0),
            others=tuple((shares[n], model) for n, model in self.others.items() if n in shares),
            tree_inputs=self.inputs,
            trees=(),
        )


def _tree_params(rows: int) -> dict[str, float]:
    """Shallow, slow and subsampled trees, which average noise best. More rows allow bolder ones."""
    size = int(np.searchsorted([1_000, 10_000], rows))
    return {
        "max_depth": (3, 4, 5)[size],
        "eta": (0.1, 0.12, 0.2)[size],
        "max_bin": (32, 64, 128)[size],
        "subsample": 0.7,
        "colsample_bynode": 0.6,
        "min_child_weight": float(np.clip(np.sqrt(rows) / 5, 4, 40)),
        "lambda": 5.0,
    }
