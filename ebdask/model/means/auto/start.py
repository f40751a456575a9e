"""The first steps for a table of any size: the features, precision weights and the smooth model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.means.auto.directions import fit_directions
from ebdask.model.means.auto.ensemble import Features, fit_features
from ebdask.model.means.protocol import Context
from ebdask.model.numerics.basis import fit_basis
from ebdask.model.numerics.smooth import (
    MOST_LINES,
    Examples,
    SmoothModel,
    fit_smooth,
    fit_terms,
    linear_terms,
)
from ebdask.model.numerics.weights import precision_weights, rough_prior_variance
from ebdask.model.rows import Rows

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


def start_fold(rows: Rows, context: Context, is_linear: bool = False) -> Start:
    """If σ as a covariate makes the fit too good to be true, start again without it."""
    features = _with_directions(fit_features(rows), rows.head(context.choosing_rows), context)
    started = partial(_start, rows, context, is_linear)
    if context.hides_noise:
        return started(replace(features, typical_noise=None, noise_is_tied=False))
    start = started(features)
    some = start.examples.head(context.choosing_rows)
    scatter = np.mean((some.y - start.smooth.predict(some)) ** 2 / some.noise_variance)
    is_too_good = scatter < LEAST_HONEST_SCATTER - 3 * np.sqrt(2 / len(some))
    if is_too_good and features.typical_noise is not None and rows.noise.stated:
        return started(replace(features, typical_noise=None))
    return start


def _with_directions(features: Features, rows: Rows, context: Context) -> Features:
    if not context.embeddings:
        return features
    rows, found = features.response.without_outliers(rows), []
    examples = features.examples(rows)
    linear, weight = _fit_linear(examples, context)
    left = [examples.y - linear.without_numbers(c).predict(examples) for c in context.embeddings]
    del examples
    for columns, y in zip(context.embeddings, left, strict=True):
        found.append(fit_directions(rows.numbers, columns, y, weight, rows.inner_part))
    features = replace(features, directions=tuple(filter(None, found)))
    if sum(map(len, context.embeddings)) <= MOST_LINES:
        return features
    # The directions speak for the dimensions that are too weak to have a line of their own.
    lines = [column for kind, column, *_ in linear.terms if kind == "line"]
    weak = np.setdiff1d(np.concatenate(context.embeddings), lines)
    return replace(features, columns=np.setdiff1d(np.arange(len(rows.numbers)), weak))


def _fit_linear(examples: Examples, context: Context) -> tuple[SmoothModel, Floats]:
    """A first fit, and the precision weights that its residuals give."""
    basis = fit_basis(examples.numbers)
    weight = precision_weights(examples.y, examples.noise_variance)
    terms = linear_terms(examples, weight, basis, context.level_counts)
    linear = fit_terms(examples, weight, basis, terms, shared_penalty=True)
    return linear, precision_weights(examples.y - linear.predict(examples), examples.noise_variance)


def _start(rows: Rows, context: Context, is_linear: bool, features: Features) -> Start:
    every = features.training_examples(rows)
    some = every.head(context.choosing_rows)
    linear, weight = _fit_linear(some, context)
    smooth = linear if is_linear else fit_smooth(some, weight, linear, context.level_counts)
    prior_variance = rough_prior_variance(some.y - smooth.predict(some), some.noise_variance)
    return Start(features, every, linear, smooth, prior_variance)
