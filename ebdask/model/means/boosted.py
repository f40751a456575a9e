"""`learner="xgboost"`: the paper's boosted trees, with rounds chosen in the training folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError
from ebdask.model.means.booster import Booster
from ebdask.model.means.linear import fit_mean
from ebdask.model.means.protocol import Context, Predictor, Training
from ebdask.model.means.response import Response, fit_response
from ebdask.model.means.trees import (
    Categories,
    TreeData,
    TreeSpec,
    cross_validate,
    inner_splits,
)
from ebdask.model.numerics.weights import rough_prior_variance
from ebdask.model.rows import Rows

#: The paper's depth and step. Rarer levels count as missing, since they would only fit noise.
PARAMS = {"max_depth": 5, "eta": 0.1}
MOST_LEVELS, MOST_ROUNDS = 1000, 300
#: scikit-learn's names for what has a default here.
ALIASES = {"learning_rate": "eta", "n_estimators": "num_boost_round"}
#: Above this, a held-out tenth chooses the rounds as well as cross-validation would.
CROSS_VALIDATED_ROWS = 50_000
#: In the standardised RMSE. It is so small that, as in the paper, only overfitting stops the trees.
LEAST_GAIN = 1e-5


@dataclass(frozen=True)
class BoostedTrees:
    response: Response
    categories: Categories
    booster: Booster

    def predict(self, rows: Rows) -> Floats:
        return self.response.restore(self.booster.predict(_features(rows, self.categories)))


@dataclass(frozen=True)
class BoostingPlan:
    response: Response
    categories: Categories
    prior_variance: float
    spec: TreeSpec


def fit_xgboost(training: Training) -> list[Predictor]:
    context = training.context
    if not context.has_covariates:
        return fit_mean(training)
    plans = training.per_model(_plan, each=training.searched).collect()
    jobs = [
        training.tree_job(model, plan.spec, partial(_training_data, plan))
        for model, plan in enumerate(plans)
    ]
    boosters = zip(plans, training.boost(jobs), strict=True)
    return [
        BoostedTrees(plan.response, plan.categories, Booster(model)) for plan, model in boosters
    ]


def _plan(rows: Rows, context: Context, searched: Mapping[str, Any] | None = None) -> BoostingPlan:
    plan, rows = untuned_plan(rows, context)
    validating = rows.head(CROSS_VALIDATED_ROWS)
    data, spec = tree_data(validating, plan), with_params(plan.spec, searched or {})
    splits = [replace(data, held_out=mask) for mask in inner_splits(validating.inner_part)]
    if len(rows) > CROSS_VALIDATED_ROWS:
        cross_validated(splits, replace(spec, rounds=1))  # It shows that the parameters are valid.
        return replace(plan, spec=replace(spec, least_gain=LEAST_GAIN))
    return replace(plan, spec=replace(spec, rounds=max(cross_validated(splits, spec)[0], 1)))


def untuned_plan(rows: Rows, context: Context) -> tuple[BoostingPlan, Rows]:
    """With the most rounds; and the rows that are not outliers."""
    response = fit_response(rows)
    rows = response.without_outliers(rows)
    columns = range(len(context.level_counts))
    categories = Categories.fit(rows.codes, context.level_counts, columns, MOST_LEVELS)
    values, variances = response.values(rows), response.noise_variances(rows)
    prior_variance = rough_prior_variance(values, variances)
    mean = float(np.average(values, weights=1 / (prior_variance + variances)))
    response = replace(response, centre=response.centre + mean * response.scale)
    types = ("q",) * len(rows.numbers) + ("c",) * len(columns)
    spec = with_params(
        TreeSpec(PARAMS | context.xgboost_params, MOST_ROUNDS, types), context.params
    )
    return BoostingPlan(response, categories, prior_variance, spec), rows


def with_params(spec: TreeSpec, given: Mapping[str, Any]) -> TreeSpec:
    params = spec.params | {ALIASES.get(name, name): value for name, value in given.items()}
    params |= {name: spec.params[name] for name in ("nthread", "base_score")}  # Not the user's.
    return replace(spec, rounds=params.pop("num_boost_round", spec.rounds), params=params)


def cross_validated(splits: Sequence[TreeData], spec: TreeSpec) -> tuple[int, list[Floats]]:
    from xgboost.core import XGBoostError

    try:
        return cross_validate(splits, spec)
    except (XGBoostError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"XGBoost refused 'learner_params' or 'learner_search': {reason}"
        ) from error


def _training_data(plan: BoostingPlan, rows: Rows) -> TreeData:
    rows = plan.response.without_outliers(rows)
    return replace(tree_data(rows, plan), priority=rows.priority)


def tree_data(rows: Rows, plan: BoostingPlan) -> TreeData:
    response = plan.response
    weight = response.weights(plan.prior_variance, response.noise_variances(rows))
    held_out = (rows.inner_part == 0) & (plan.spec.least_gain is not None)
    return TreeData(response.values(rows), weight, _features(rows, plan.categories), held_out)


def _features(rows: Rows, categories: Categories) -> Floats:
    return np.vstack([rows.numbers, *categories.features(rows.codes)])
