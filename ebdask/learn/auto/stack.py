"""Small tables: several models, cross-validated inside the training folds and then averaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.engine.partitions import Partitions
from ebdask.learn.auto.basis import Term
from ebdask.learn.auto.blend import Blend, TreeInputs, TreePart
from ebdask.learn.auto.judging import Splits, cross_fit_levels, stacking_weights
from ebdask.learn.auto.kernel import Kernel, tune_kernel
from ebdask.learn.auto.levels import MixedModel, choose_factors
from ebdask.learn.auto.smooth import Smooth, fit_smooth, fit_terms, plain_terms
from ebdask.learn.auto.start import Start, start_fold
from ebdask.learn.protocol import Setting, Training
from ebdask.learn.target import precision_weights
from ebdask.learn.trees import Categories, Forest, TreeData, TreeSpec, cross_validate, inner_splits
from ebdask.prepare.encoder import FEW_LEVELS, Rows

LEAST_ROWS_FOR_TREES = 80
#: Up to here, choosing its terms flatters the smooth model, so each split must choose anew.
RECHOSEN_ROWS = 5_000
#: Held-out rows enough to rank the models and stop the trees.
JUDGING_ROWS = 6_000
#: A residual beyond this many standard deviations pulls no harder than one at it.
HUBER_LIMIT = 3.0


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
    forests = map(Forest, training.boost(jobs))
    return [
        replace(plan.blend, trees=tuple(replace(t.part, forest=next(forests)) for t in plan.trees))
        for plan in plans
    ]


def _without_data(plan: _Plan) -> _Plan:
    return replace(plan, trees=[replace(trees, data=None) for trees in plan.trees])


def _tree_data(plan: _Plan, position: int) -> TreeData:
    data = plan.trees[position].data
    assert data is not None
    return data


def _plan(rows: Rows, setting: Setting) -> _Plan:
    stack = _Stack(start_fold(rows, setting), setting)
    if not stack.splits.masks:
        return _Plan(stack.blend({}), [])
    stack.add_smooth()
    stack.add_ridge()
    stack.add_kernel()
    stack.add_trees()
    y, weight = (stack.splits.held_out(values) for values in (stack.centred, stack.total_weight))
    shares = stacking_weights(stack.guesses, y, weight, setting.seed)
    used = ((shares[name], trees) for name, trees in stack.trees.items() if name in shares)
    return _Plan(stack.blend(shares), [replace(t, part=replace(t.part, weight=w)) for w, t in used])


class _Stack:
    """One fold's candidates. All predict about the mean, and all but "trees" add level effects."""

    def __init__(self, start: Start, setting: Setting) -> None:
        self.start, self.setting, self.examples = start, setting, start.examples
        self.splits = Splits(inner_splits(self.examples.inner_part, JUDGING_ROWS))
        self._fit_smooth_and_levels()
        self.mean = float(np.average(self.examples.y, weights=self.total_weight))
        self.centred = self.examples.y - self.mean
        few = [c for c, count in enumerate(setting.level_counts) if count <= FEW_LEVELS]
        self.inputs = TreeInputs(
            Categories.fit(self.examples.codes, setting.level_counts, few, FEW_LEVELS)
        )
        #: By name: each candidate's held-out predictions, and what makes its other predictions.
        self.guesses: dict[str, Floats] = {}
        self.others: dict[str, Smooth | Kernel] = {}
        self.trees: dict[str, _Trees] = {}

    def _fit_smooth_and_levels(self) -> None:
        """Backfit the two, so that the smooth model's terms are chosen net of the level effects."""
        examples, counts, self.smooth = self.examples, self.setting.level_counts, self.start.smooth
        mixed = MixedModel(examples, choose_factors(examples.codes, counts), self.start.excess)
        residual = examples.y - self.smooth.predict(examples)
        mixed.estimate_variances(residual, self.setting.seed)
        effects = mixed.effects(residual[:, None], mixed.weight[:, None])[0].predict(examples)
        self.net = replace(examples, y=examples.y - effects)
        self.net_weight = self._robust(residual - effects, mixed.weight)
        if mixed.factors:
            self.smooth = fit_smooth(self.net, self.net_weight, self.start.plain, counts)
            residual = examples.y - self.smooth.predict(examples)
        self.levels, self.effects = cross_fit_levels(mixed, examples, residual, self.net_weight)
        self.level_sum = self.effects.sum(axis=0)
        left = residual - self.level_sum
        self.total_weight = self._robust(left, precision_weights(left, examples.variance))

    def _robust(self, residual: Floats, weight: Floats) -> Floats:
        # Rare successes are far out by nature, and damping them would bias a rate.
        if self.setting.is_rate:
            return weight
        return np.asarray(weight / np.maximum(np.abs(residual) * np.sqrt(weight) / HUBER_LIMIT, 1))

    def _judge(self, name: str, by_split: Sequence[Floats], offset: float) -> None:
        self.guesses[name] = self.splits.held_out([v + self.level_sum - offset for v in by_split])

    def add_smooth(self) -> None:
        net, weight, counts = self.net, self.net_weight, self.setting.level_counts
        self.smooth, self.smooth_by_split = self.splits.refit(self.smooth, net, weight)
        if len(net) <= RECHOSEN_ROWS:
            self.smooth_by_split = [
                fit_smooth(net.take(~mask), weight[~mask], self.start.plain, counts).predict(net)
                for mask in self.splits.masks
            ]
        self._judge("smooth", self.smooth_by_split, self.mean)
        if self.levels.factors:
            self.guesses["levels"] = self.splits.held_out(self.level_sum)

    def add_ridge(self) -> None:
        """One penalty for all lines suits many weak, correlated covariates."""
        scales = self.smooth.scales
        terms = plain_terms(self.net, self.net_weight, scales, self.setting.level_counts)
        bent = (t.column for t in terms if t.kind == "line" and len(scales.knots[t.column]) > 2)
        terms += [Term("curve", column) for column in bent]
        ridge = fit_terms(self.net, self.net_weight, scales, terms, shared_penalty=True)
        self.others["ridge"], by_split = self.splits.refit(ridge, self.net, self.net_weight)
        self._judge("ridge", by_split, self.mean)

    def add_kernel(self) -> None:
        centred = replace(self.net, y=self.net.y - self.mean)
        if kernel := tune_kernel(centred, self.net_weight, self.smooth):
            self.others["kernel"], by_split = self.splits.refit(kernel, centred, self.net_weight)
            self._judge("kernel", by_split, 0.0)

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

        whole, by_split = (
            correction(self.smooth.predict(examples)),
            map(correction, self.smooth_by_split),
        )
        self._try_trees("corrected", whole, list(by_split), self.guesses["smooth"])

    def _try_trees(
        self, name: str, whole: TreeData, by_split: list[TreeData], offset: Floats | float
    ) -> None:
        spec = TreeSpec(
            _tree_params(len(whole), self.setting), 400, self.inputs.types(whole.features)
        )
        masked = [
            replace(d, held_out=mask) for d, mask in zip(by_split, self.splits.masks, strict=True)
        ]
        rounds, found = cross_validate(masked, spec, least_gain=5e-4)
        if rounds:
            self.guesses[name] = offset + np.concatenate(found)
            part = TreePart(0.0, Forest(b""), sees_effects=True, sees_smooth=name == "corrected")
            self.trees[name] = _Trees(part, replace(spec, rounds=rounds), whole)

    def blend(self, shares: dict[str, float]) -> Blend:
        smooth_weight = shares.get("smooth", 0.0) + shares.get("corrected", 0.0)
        return Blend(
            view=self.start.view,
            intercept=self.mean * (1 - smooth_weight - shares.get("ridge", 0.0)),
            smooth=self.smooth,
            smooth_weight=smooth_weight,
            levels=self.levels,
            levels_weight=sum(shares.values()) - shares.get("trees", 0.0),
            others=tuple((shares[n], model) for n, model in self.others.items() if n in shares),
            tree_inputs=self.inputs,
            trees=(),
        )


def _tree_params(rows: int, setting: Setting) -> dict[str, float]:
    size = int(np.searchsorted([1_000, 10_000], rows))
    return {
        "max_depth": (3, 4, 5)[size],
        "eta": (0.1, 0.12, 0.2)[size],
        "max_bin": (32, 64, 128)[size],
        "subsample": 0.7,
        "colsample_bynode": 0.6,
        "min_child_weight": float(np.clip(np.sqrt(rows) / 5, 4, 40)),
        "lambda": 5.0,
        "base_score": 0.0,
        "seed": setting.seed % 2**31,
        "nthread": setting.threads,
    }
