"""`learner="knn"`: precision-weighted nearest neighbours, with k chosen by leave-one-out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ebdask.arrays import Floats, stored
from ebdask.errors import InputError
from ebdask.learn.gram import batches
from ebdask.learn.linear import Design, fit_mean
from ebdask.learn.protocol import Predictor, Setting, Training
from ebdask.learn.target import Target, fit_target, precision_weights
from ebdask.prepare.encoder import Rows

MOST_POINTS = 50_000
MOST_NEIGHBOURS = 500
JUDGED_POINTS = 4_000


@stored
@dataclass(frozen=True)
class Neighbours:
    target: Target
    design: Design
    #: Distinct points, each with its rows' total weight and weighted total.
    points: Floats
    weights: Floats
    totals: Floats
    k: int

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def nearest(self, points: Floats, k: int) -> Any:
        return self.tree.query(points, k)[1].reshape(len(points), k)

    def predict(self, rows: Rows) -> Floats:
        means = []
        for batch in batches(len(rows)):
            near = self.nearest(self.design.expand(rows.take(batch)).T, self.k)
            means.append(self.totals[near].sum(axis=1) / self.weights[near].sum(axis=1))
        return self.target.restore(np.concatenate(means))


def fit_knn(training: Training) -> list[Predictor]:
    params = training.setting.params
    k = params.get("k", 1)
    if set(params) - {"k"} or not isinstance(k, int) or k < 1:
        raise InputError("Learner 'knn' takes one parameter, 'k', a whole number of at least 1.")
    if not training.setting.has_covariates:
        return fit_mean(training)
    return list(training.per_fold(_fit).collect())


def _fit(rows: Rows, setting: Setting) -> Neighbours:
    target = fit_target(rows, setting.is_rate)
    rows = target.tame(rows.head(MOST_POINTS))
    design = Design.fit(rows, setting.level_counts)
    # Rows at one point are pooled, or ties would decide which of them count as neighbours.
    points, place = np.unique(design.expand(rows).T, axis=0, return_inverse=True)
    values = target.values(rows)
    weight = precision_weights(values, target.variances(rows))
    weights, totals = np.bincount(place, weight), np.bincount(place, weight * values)
    model = Neighbours(target, design, points, weights, totals, 1)
    if "k" in setting.params:
        return replace(model, k=min(setting.params["k"], len(points)))

    judged = slice(JUDGED_POINTS)
    near = model.nearest(points[place[judged]], min(MOST_NEIGHBOURS, len(points)))
    own_weight, own_value = weight[judged, None], values[judged, None]
    others = np.cumsum(weights[near], axis=1) - own_weight
    means = (np.cumsum(totals[near], axis=1) - own_weight * own_value) / np.maximum(others, 1e-300)
    means[others <= 1e-9 * own_weight] = 0
    return replace(model, k=1 + int(np.argmin(weight[judged] @ (own_value - means) ** 2)))
