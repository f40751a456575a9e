"""The first steps for a table of any size: the features, precision weights and the smooth model."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.learn.auto.features import Features, fit_features
from ebdask.learn.protocol import Context
from ebdask.numerics.basis import fit_basis
from ebdask.numerics.smooth import Examples, SmoothModel, fit_smooth, fit_terms, linear_terms
from ebdask.numerics.weights import precision_weights, rough_prior_variance
from ebdask.rows import Rows

#: Rows enough to choose the terms. More only refine their coefficients.
CHOOSING_ROWS = 60_000
#: Honest covariates leave a mean r²/σ² of at least 1. In sample, overfitting takes a little off.
LEAST_HONEST_SCATTER = 0.8


@dataclass(frozen=True)
class Start:
    features: Features
    examples: Examples
    linear: SmoothModel
    smooth: SmoothModel
    #: The variance of the effects about the smooth model.
    prior_variance: float

    @property
    def signal_to_noise(self) -> float:
        return self.prior_variance / self.features.response.typical_variance


def start_fold(rows: Rows, context: Context) -> Start:
    """If σ as a covariate makes the fit too good to be true, start again without it."""
    features = fit_features(rows)
    start = _start(rows, context, features)
    some = start.examples.head(CHOOSING_ROWS)
    scatter = np.mean((some.y - start.smooth.predict(some)) ** 2 / some.noise_variance)
    is_too_good = scatter < LEAST_HONEST_SCATTER - 3 * np.sqrt(2 / len(some))
    if is_too_good and features.typical_noise is not None and rows.noise.is_stated:
        return _start(rows, context, replace(features, typical_noise=None))
    return start


def _start(rows: Rows, context: Context, features: Features) -> Start:
    every = features.training_examples(rows)
    some = every.head(CHOOSING_ROWS)
    basis, weight = fit_basis(some.numbers), precision_weights(some.y, some.noise_variance)
    terms = linear_terms(some, weight, basis, context.level_counts)
    linear = fit_terms(some, weight, basis, terms, shared_penalty=True)
    weight = precision_weights(some.y - linear.predict(some), some.noise_variance)
    smooth = fit_smooth(some, weight, linear, context.level_counts)
    prior_variance = rough_prior_variance(some.y - smooth.predict(some), some.noise_variance)
    return Start(features, every, linear, smooth, prior_variance)
