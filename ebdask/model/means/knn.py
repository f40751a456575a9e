"""`learner="knn"`: precision-weighted nearest neighbours, with k chosen by leave-one-out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ebdask.base.arrays import Floats, batches
from ebdask.base.errors import InputError
from ebdask.model.means.linear import Design, fit_mean
from ebdask.model.means.protocol import Context, Predictor, Training
from ebdask.model.means.response import Response, fit_response
from ebdask.model.numerics.weights import precision_weights
from ebdask.model.rows import Rows

#: The points are stored in the model, and searched for every row.
MOST_POINTS = 50_000
#: Leave-one-out holds a table of this many rows by this many neighbours: 16 MB.
VALIDATING_ROWS, MOST_NEIGHBOURS = 4_000, 500


@dataclass(frozen=True)
class Neighbours:
    response: Response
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
        return self.response.restore(np.concatenate(means))


def fit_knn(training: Training) -> list[Predictor]:
    params = training.context.params
    k = params.get("k", 1)
    if set(params) - {"k"} or not isinstance(k, int) or k < 1:
        raise InputError("Learner 'knn' takes one parameter, 'k', a whole number of at least 1.")
    if not training.context.has_covariates:
        return fit_mean(training)
    return list(training.per_model(_fit).collect())


def _fit(rows: Rows, context: Context) -> Neighbours:
    response = fit_response(rows)
    rows = response.without_outliers(rows.head(MOST_POINTS))
    design = Design.fit(rows, context.level_counts)
    # Rows at one point are pooled, or ties would decide which of them count as neighbours.
    points, place = np.unique(design.expand(rows).T, axis=0, return_inverse=True)
    values = response.values(rows)
    weight = precision_weights(values, response.noise_variances(rows))
    weights, totals = np.bincount(place, weight), np.bincount(place, weight * values)
    model = Neighbours(response, design, points, weights, totals, 1)
    if "k" in context.params:
        return replace(model, k=min(context.params["k"], len(points)))

    # For every k at once: each row's weighted mean of its k nearest points, without the row itself.
    left_out = slice(VALIDATING_ROWS)
    near = model.nearest(points[place[left_out]], min(MOST_NEIGHBOURS, len(points)))
    own_weight, own_value = weight[left_out, None], values[left_out, None]
    others = np.cumsum(weights[near], axis=1) - own_weight
    means = (np.cumsum(totals[near], axis=1) - own_weight * own_value) / np.maximum(others, 1e-300)
    means[others <= 1e-9 * own_weight] = 0
    return replace(model, k=1 + int(np.argmin(weight[left_out] @ (own_value - means) ** 2)))
