"""`learner="linear"`, the Fay-Herriot model, and `learner="mean"`, its intercept alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, batches
from ebdask.base.errors import InputError
from ebdask.model.means.protocol import Context, Predictor, Training, outside
from ebdask.model.means.response import Response, fit_response
from ebdask.model.means.trees import Categories
from ebdask.model.numerics.ridge import Gram
from ebdask.model.numerics.search import minimise_from_grid
from ebdask.model.numerics.weights import LEAST_SIGNAL_TO_NOISE
from ebdask.model.rows import Rows

#: Each level is a column of the Gram matrix. Rarer ones share the intercept.
MOST_LEVELS = 300
#: Multiplications allowed for one Gram matrix in the search for A, which needs about 30.
SEARCH_EFFORT, MOST_SEARCH_ROWS = 1e9, 100_000


@dataclass(frozen=True)
class Design:
    """An intercept, the numbers, an indicator where one is missing, and one for each level."""

    numbers: int
    incomplete: tuple[int, ...]
    categories: Categories

    @staticmethod
    def fit(rows: Rows, level_counts: Sequence[int]) -> "Design":
        incomplete = tuple(map(int, np.flatnonzero(np.isnan(rows.numbers).any(axis=1))))
        categories = Categories.fit(rows.codes, level_counts, range(len(level_counts)), MOST_LEVELS)
        return Design(len(rows.numbers), incomplete, categories)

    def expand(self, rows: Rows) -> Floats:
        numbers = rows.numbers[: self.numbers]
        codes = zip(self.categories.features(rows.codes), self.categories.recodings, strict=True)
        indicators = (code == np.arange(np.nanmax(new) + 1)[:, None] for code, new in codes)
        missing = np.isnan(numbers[list(self.incomplete)])
        return np.vstack([np.ones(len(rows)), np.nan_to_num(numbers), missing, *indicators])


@dataclass(frozen=True)
class LinearModel:
    response: Response
    design: Design
    #: The A, on the standard scale, behind the weights 1/(A + σ²).
    prior_variance: float
    coefficients: Floats
    #: For an in-sample fit: its rank, and the leverage-weighted harmonic mean of A + σ².
    rank: int = 0
    leveraged_variance: float = 0.0

    def predict(self, rows: Rows) -> Floats:
        pieces = [self.coefficients @ self.design.expand(rows.take(b)) for b in batches(len(rows))]
        return self.response.restore(np.concatenate(pieces))

    def summarise(self, rows: Rows, power: int = 1) -> Gram:
        """The rows' Gram summary, with the precision weights raised to `power`."""
        rows = self.response.without_outliers(rows)
        values = self.response.values(rows)
        weight = (self.prior_variance + self.response.noise_variances(rows)) ** -float(power)
        return Gram.merge(
            Gram.of(self.design.expand(rows.take(batch)), values[batch], weight[batch])
            for batch in batches(len(rows))
        )


def fit_linear(training: Training) -> list[Predictor]:
    return _fit(training, with_covariates=True)


def fit_mean(training: Training) -> list[Predictor]:
    return _fit(training, with_covariates=False)


def _fit(training: Training, with_covariates: bool) -> list[Predictor]:
    """A comes from the pilot sample; the coefficients, given A, from every row in one pass."""
    context = training.context
    models = training.per_model(_fit_weights, with_covariates).collect()
    [grams] = training.everything.map(_summarise, models, context).merged(_merge).collect()
    fitted = []
    for model, gram in zip(models, grams, strict=False):
        inverse, rank, _ = _invert(gram.xx)
        fitted.append(replace(model, coefficients=inverse @ gram.xy))
    if context.folds == 1:
        if rank >= grams[0].rows:
            raise InputError(
                f"folds=1 needs more usable rows ({grams[0].rows}) than coefficients ({rank})."
            )
        leveraged = rank / float(np.sum(inverse * grams[1].xx)) - fitted[0].prior_variance
        scale = fitted[0].response.scale
        return [replace(fitted[0], rank=rank, leveraged_variance=leveraged * scale**2)]
    return list(fitted)


def _fit_weights(rows: Rows, context: Context, with_covariates: bool) -> LinearModel:
    """A model without coefficients yet, whose A maximises the (restricted) likelihood."""
    response = fit_response(rows)
    design = Design(0, (), Categories((), ()))
    if with_covariates:
        design = Design.fit(rows, context.level_counts)
    width = len(design.expand(rows.head(1)))
    rows = response.without_outliers(
        rows.head(max(min(int(SEARCH_EFFORT / width**2), MOST_SEARCH_ROWS), 4 * width))
    )
    matrix, values, variances = (
        design.expand(rows),
        response.values(rows),
        response.noise_variances(rows),
    )
    typical = response.typical_variance

    def deviance(position: float) -> float:
        """At position = log(1 + A/σ²), with the coefficients profiled out."""
        total = typical * np.expm1(position) + variances
        gram = Gram.of(matrix.copy(), values, 1 / total)
        inverse, _, log_determinant = _invert(gram.xx)
        restriction = 0.0 if context.criterion == "ml" else log_determinant
        return float(np.log(total).sum() + gram.residual_squares(inverse @ gram.xy) + restriction)

    least = 0.0 if context.folds == 1 else np.log1p(LEAST_SIGNAL_TO_NOISE)
    grid = np.linspace(least, least + np.log1p(4 * (np.mean(values**2) / typical + 1)), 10)
    found = minimise_from_grid(deviance, grid, tolerance=1e-7)
    return LinearModel(response, design, typical * float(np.expm1(found)), np.zeros(width))


def _summarise(rows: Rows, models: Sequence[LinearModel], context: Context) -> list[Gram]:
    grams = [model.summarise(outside(rows, fold, context)) for fold, model in enumerate(models)]
    return [*grams, models[0].summarise(rows, power=2)] if context.folds == 1 else grams


def _merge(summaries: list[list[Gram]]) -> list[Gram]:
    return [Gram.merge(grams) for grams in zip(*summaries, strict=True)]


def _invert(matrix: Floats) -> tuple[Floats, int, float]:
    """A generalised inverse, the rank, and the log of the product of the nonzero eigenvalues."""
    values = np.linalg.eigvalsh(matrix)
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    unit_values, unit_vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    kept = unit_values > 1e-11 * unit_values[-1]
    half = unit_vectors[:, kept] / np.sqrt(unit_values[kept]) / scale[:, None]
    return half @ half.T, int(kept.sum()), float(np.log(np.abs(values[kept]) + 1e-300).sum())
