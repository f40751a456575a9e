"""`learner="linear"`, the Fay-Herriot model, and `learner="mean"`, its intercept alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.arrays import Floats, stored
from ebdask.errors import InputError
from ebdask.learn.gram import Gram, batches
from ebdask.learn.protocol import Predictor, Setting, Training, outside
from ebdask.learn.target import LEAST_EXCESS, Target, fit_target
from ebdask.learn.trees import Categories
from ebdask.prepare.encoder import Rows

MOST_LEVELS = 300
#: Multiplications allowed for one Gram matrix in the search for A, which needs about 30.
SEARCH_EFFORT = 1e9


@stored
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


@stored
@dataclass(frozen=True)
class LinearModel:
    target: Target
    design: Design
    #: The A, on the standard scale, behind the weights 1/(A + σ²).
    excess: float
    coefficients: Floats
    #: For an in-sample fit: its rank, and the leverage-weighted harmonic mean of A + σ².
    rank: int = 0
    leveraged_variance: float = 0.0

    def predict(self, rows: Rows) -> Floats:
        pieces = [self.coefficients @ self.design.expand(rows.take(b)) for b in batches(len(rows))]
        return self.target.restore(np.concatenate(pieces))

    def summarise(self, rows: Rows, power: int = 1) -> Gram:
        """The rows' Gram summary, with the precision weights raised to `power`."""
        rows = self.target.tame(rows)
        values = self.target.values(rows)
        weight = (self.excess + self.target.variances(rows)) ** -float(power)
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
    setting = training.setting
    models = training.per_fold(_weigh, with_covariates).collect()
    grams = training.everything.reduce(_summarise, _merge, models, setting)
    fitted = []
    for model, gram in zip(models, grams, strict=False):
        inverse, rank, _ = _invert(gram.xx)
        fitted.append(replace(model, coefficients=inverse @ gram.xy))
    if setting.folds == 1:
        if rank >= grams[0].rows:
            raise InputError(
                f"folds=1 needs more usable rows ({grams[0].rows}) than coefficients ({rank})."
            )
        leveraged = rank / float(np.sum(inverse * grams[1].xx)) - fitted[0].excess
        scale = fitted[0].target.scale
        return [replace(fitted[0], rank=rank, leveraged_variance=leveraged * scale**2)]
    return list(fitted)


def _weigh(rows: Rows, setting: Setting, with_covariates: bool) -> LinearModel:
    """A model without coefficients yet, whose A maximises the (restricted) likelihood."""
    target = fit_target(rows, setting.is_rate)
    design = Design(0, (), Categories((), ()))
    if with_covariates:
        design = Design.fit(rows, setting.level_counts)
    width = len(design.expand(rows.head(1)))
    rows = target.tame(rows.head(max(min(int(SEARCH_EFFORT / width**2), 100_000), 4 * width)))
    matrix, values, variances = design.expand(rows), target.values(rows), target.variances(rows)
    typical = target.typical_variance

    def deviance(position: float) -> float:
        total = typical * np.expm1(position) + variances
        gram = Gram.of(matrix.copy(), values, 1 / total)
        inverse, _, log_determinant = _invert(gram.xx)
        restriction = 0.0 if setting.criterion == "ml" else log_determinant
        return float(np.log(total).sum() + gram.residual_squares(inverse @ gram.xy) + restriction)

    least = 0.0 if setting.folds == 1 else np.log1p(LEAST_EXCESS)
    grid = np.linspace(least, least + np.log1p(4 * (np.mean(values**2) / typical + 1)), 10)
    best = int(np.argmin([deviance(position) for position in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-7})
    return LinearModel(target, design, typical * float(np.expm1(found.x)), np.zeros(width))


def _summarise(rows: Rows, models: Sequence[LinearModel], setting: Setting) -> list[Gram]:
    grams = [model.summarise(outside(rows, fold, setting)) for fold, model in enumerate(models)]
    return [*grams, models[0].summarise(rows, power=2)] if setting.folds == 1 else grams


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
