"""Rows as examples for the automatic learner's parts."""

from dataclasses import dataclass

import numpy as np

from ebdask.model.means.auto.directions import Directions
from ebdask.model.means.response import Response, fit_response
from ebdask.model.noise.ties import describe_tie, noise_covariate, typical_noise_if_safe
from ebdask.model.numerics.smooth import Examples
from ebdask.model.numerics.weights import SCALING_ROWS
from ebdask.model.rows import Rows


@dataclass(frozen=True)
class Features:
    """The covariates, the sizes of their levels and, where that is safe, the noise level."""

    response: Response
    #: None leaves the noise level out.
    typical_noise: float | None
    #: Whether σ is computed from the estimate, so that even weights would be biased by it.
    noise_is_tied: bool
    #: For each embedding.
    directions: tuple[Directions, ...] = ()

    @property
    def derived(self) -> int:
        """How many of the examples' last numbers are no covariates of the user's."""
        return sum(d.loadings.shape[1] for d in self.directions) + (self.typical_noise is not None)

    def examples(self, rows: Rows, have_trained: bool = False) -> Examples:
        response, numbers = self.response, [rows.numbers, rows.level_sizes]
        parts = rows.inner_part if have_trained else None
        numbers += (directions.project(rows.numbers, parts) for directions in self.directions)
        variance = response.noise_variances(rows)
        if self.noise_is_tied:
            variance = np.full(len(rows), response.typical_variance)
        if self.typical_noise is not None:
            numbers.append(noise_covariate(rows, self.typical_noise))
        stacked = np.vstack(numbers, dtype=np.float32)
        return Examples(response.values(rows), variance, rows.inner_part, stacked, rows.codes)

    def training_examples(self, rows: Rows) -> Examples:
        return self.examples(self.response.without_outliers(rows), have_trained=True)


def fit_features(rows: Rows) -> Features:
    response = fit_response(rows)
    rows = response.without_outliers(rows.head(SCALING_ROWS))
    is_tied = describe_tie(rows, rows.numbers) is not None
    return Features(response, typical_noise_if_safe(rows, rows.numbers), is_tied)
