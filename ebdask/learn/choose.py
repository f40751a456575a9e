"""From the `learner` option to a learner, and from its predictors to every row's prior mean."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ebdask.arrays import Floats, stored
from ebdask.learn.auto import fit_auto
from ebdask.learn.boosted import fit_xgboost
from ebdask.learn.custom import build_regressor, fit_regressor
from ebdask.learn.knn import fit_knn
from ebdask.learn.linear import fit_linear, fit_mean
from ebdask.learn.protocol import Learner, Predictor, Setting, Training
from ebdask.learn.target import fit_target
from ebdask.options.fitting import Options
from ebdask.prepare.encoder import Rows

BUILT_IN: dict[str, Learner] = {
    "auto": fit_auto,
    "xgboost": fit_xgboost,
    "linear": fit_linear,
    "knn": fit_knn,
    "mean": fit_mean,
}
#: A predicted rate stays above this share of the overall rate, and likewise below 1.
LEAST_RATE_SHARE = 0.02


@stored
@dataclass(frozen=True)
class PriorMeans:
    predictors: tuple[Predictor, ...]
    #: For rates, the overall rate in each fold's training rows.
    overall_rates: tuple[float, ...]

    def predict(self, rows: Rows) -> Floats:
        """Each row's prior mean, from the model that did not train on its fold."""
        means = np.empty(len(rows))
        for fold, predictor in enumerate(self.predictors):
            if len(members := np.flatnonzero(rows.fold == fold)):
                found = predictor.predict(rows.take(members))
                if self.overall_rates:
                    rate = self.overall_rates[fold]
                    found = _above(found, LEAST_RATE_SHARE * rate)
                    found = 1 - _above(1 - found, LEAST_RATE_SHARE * (1 - rate))
                means[members] = found.clip(1e-12, 1 - 1e-12) if self.overall_rates else found
        return means


def is_built_in(options: Options) -> bool:
    return isinstance(options.learner, str) and options.learner in BUILT_IN


def choose_learner(options: Options) -> Learner:
    if is_built_in(options):
        return BUILT_IN[options.learner]
    return partial(fit_regressor, build_regressor(options.learner, options.learner_params or {}))


def learn(learner: Learner, training: Training) -> PriorMeans:
    rates = training.per_fold(_overall_rate).collect() if training.setting.is_rate else []
    return PriorMeans(tuple(learner(training)), tuple(rates))


def _overall_rate(rows: Rows, setting: Setting) -> float:
    return fit_target(rows, is_rate=True).centre


def _above(values: Floats, floor: float) -> Floats:
    """Values under twice the floor bend smoothly toward it."""
    return np.where(
        values > 2 * floor, values, floor * (1 + np.exp(np.minimum(values / floor - 2, 0)))
    )
