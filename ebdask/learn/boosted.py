"""`learner="xgboost"`: the paper's boosted trees, with rounds chosen in the training folds."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.arrays import Floats, stored
from ebdask.errors import InputError
from ebdask.learn.linear import fit_mean
from ebdask.learn.protocol import Predictor, Setting, Training, outside
from ebdask.learn.target import Target, excess_variance, fit_target
from ebdask.learn.trees import Categories, Forest, TreeData, TreeSpec, cross_validate, inner_splits
from ebdask.prepare.encoder import Rows

MOST_LEVELS = 1000
MOST_ROUNDS = 300
#: Above this, a held-out tenth chooses the rounds as well as cross-validation would.
CROSS_VALIDATED_ROWS = 50_000


@stored
@dataclass(frozen=True)
class BoostedTrees:
    target: Target
    categories: Categories
    forest: Forest

    def predict(self, rows: Rows) -> Floats:
        return self.target.restore(self.forest.predict(_features(rows, self.categories)))


@dataclass(frozen=True)
class _Plan:
    target: Target
    categories: Categories
    excess: float
    spec: TreeSpec


def fit_xgboost(training: Training) -> list[Predictor]:
    setting = training.setting
    if not setting.has_covariates:
        return fit_mean(training)
    plans = training.per_fold(_plan).collect()
    jobs = [
        (training.sample.map(_training_data, fold, setting, plan), plan.spec)
        for fold, plan in enumerate(plans)
    ]
    boosters = zip(plans, training.boost(jobs), strict=True)
    return [BoostedTrees(plan.target, plan.categories, Forest(model)) for plan, model in boosters]


def _plan(rows: Rows, setting: Setting) -> _Plan:
    from xgboost.core import XGBoostError

    target = fit_target(rows, setting.is_rate)
    rows = target.tame(rows)
    columns = range(len(setting.level_counts))
    categories = Categories.fit(rows.codes, setting.level_counts, columns, MOST_LEVELS)
    values, variances = target.values(rows), target.variances(rows)
    excess = excess_variance(values, variances)
    mean = float(np.average(values, weights=1 / (excess + variances)))
    target = replace(target, centre=target.centre + mean * target.scale)

    params = {"max_depth": 5, "eta": 0.1, "seed": setting.seed % 2**31, **setting.params}
    rounds = params.pop("num_boost_round", params.pop("n_estimators", MOST_ROUNDS))
    params |= {"nthread": setting.threads, "base_score": 0.0}
    types = ("q",) * len(rows.numbers) + ("c",) * len(columns)
    plan = _Plan(target, categories, excess, TreeSpec(params, rounds, types))
    judged = rows.head(CROSS_VALIDATED_ROWS)
    data = _tree_data(judged, plan)
    splits = [replace(data, held_out=mask) for mask in inner_splits(judged.inner_part)]
    is_large = len(rows) > CROSS_VALIDATED_ROWS
    try:
        # On a large table one round suffices here: it shows that the parameters are valid.
        best, _ = cross_validate(splits, replace(plan.spec, rounds=1 if is_large else rounds))
    except (XGBoostError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"XGBoost refused the learner_params: {reason}") from error
    if is_large:
        return replace(plan, spec=replace(plan.spec, least_gain=1e-5))
    return replace(plan, spec=replace(plan.spec, rounds=max(best, 1)))


def _training_data(rows: Rows, fold: int, setting: Setting, plan: _Plan) -> TreeData:
    return _tree_data(plan.target.tame(outside(rows, fold, setting)), plan)


def _tree_data(rows: Rows, plan: _Plan) -> TreeData:
    target = plan.target
    weight = (plan.excess + target.typical_variance) / (plan.excess + target.variances(rows))
    held_out = (rows.inner_part == 0) & (plan.spec.least_gain is not None)
    return TreeData(target.values(rows), weight, _features(rows, plan.categories), held_out)


def _features(rows: Rows, categories: Categories) -> Floats:
    return np.vstack([rows.numbers, *categories.features(rows.codes)])
