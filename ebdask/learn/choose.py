"""From the `learner` option to a learner, and from its predictors to every row's prior mean."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ebdask.arrays import Floats
from ebdask.learn.auto import fit_auto
from ebdask.learn.boosted import fit_xgboost
from ebdask.learn.custom import build_regressor, fit_regressor
from ebdask.learn.knn import fit_knn
from ebdask.learn.linear import fit_linear, fit_mean
from ebdask.learn.protocol import Context, Learner, Predictor, Training
from ebdask.numerics.weights import SCALING_ROWS
from ebdask.options.fitting import Options
from ebdask.rows import Rows

BUILT_IN: dict[str, Learner] = {
    "auto": fit_auto,
    "xgboost": fit_xgboost,
    "linear": fit_linear,
    "knn": fit_knn,
    "mean": fit_mean,
}


@dataclass(frozen=True)
class PriorMeans:
    predictors: tuple[Predictor, ...]
    #: That of each fold's training rows, by which the noise keeps predictions possible.
    typical_effects: tuple[float, ...]

    def predict(self, rows: Rows) -> Floats:
        """Each row's prior mean, from the model that did not train on its fold."""
        means = np.empty(len(rows))
        for fold, predictor in enumerate(self.predictors):
            if len(members := np.flatnonzero(rows.fold == fold)):
                predicted = predictor.predict(rows.take(members))
                means[members] = rows.noise.within_support(predicted, self.typical_effects[fold])
        return means


def choose_learner(options: Options) -> Learner:
    if options.has_own_regressor:
        regressor = build_regressor(options.learner, options.learner_params or {})
        return partial(fit_regressor, regressor)
    return BUILT_IN[str(options.learner)]


def learn(learner: Learner, training: Training) -> PriorMeans:
    return PriorMeans(tuple(learner(training)), tuple(training.per_fold(_typical_effect).collect()))


def _typical_effect(rows: Rows, context: Context) -> float:
    return rows.noise.typical_effect(rows.head(SCALING_ROWS))
