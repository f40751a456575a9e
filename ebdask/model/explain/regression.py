"""Meta-regression: Z ~ N(xᵀβ, A + σ²), with an A of its own, whatever the learner."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri, stdtrit

from ebdask.base.arrays import Floats, Integers, batches
from ebdask.model.explain.sample import ExplainedRows, Levels, Number
from ebdask.model.numerics.ridge import Gram
from ebdask.model.numerics.search import minimise_from_grid

#: The work grows as the square of the terms. A covariate with more levels is left out too.
MOST_TERMS = 200
#: A is searched for on at most so many rows, and so many multiplications for each Gram matrix.
SEARCH_ROWS, SEARCH_EFFORT = 20_000, 1e8
#: A term is redundant if the terms before it leave less than this share of its variance.
LEAST_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Coefficients:
    terms: tuple[str, ...]
    #: Down axis 0: the estimate, its standard error and its limits. NaN for a redundant term.
    values: Floats
    #: The covariates that have no terms, since they would have too many.
    left_out: tuple[str, ...]


class Block(NamedTuple):
    """One covariate's terms. Each is (the term in its own units − centre)/scale."""

    covariate: Number | Levels | None
    terms: list[str]
    columns: Floats
    centre: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Regression:
    blocks: list[Block]
    left_out: tuple[str, ...]
    #: The places of the terms that are not redundant. The next three fields cover only those.
    kept: Integers
    estimates: Floats
    #: By the model, and by the sandwich formula over clusters.
    covariance: Floats
    robust_covariance: Floats
    #: Of Student's t. Infinite for the textbook fit.
    degrees: float
    #: Each row's 1/(A + σ²).
    weight: Floats

    def critical_value(self, level: float) -> float:
        upper = (1 + level) / 2
        return float(ndtri(upper) if np.isinf(self.degrees) else stdtrit(self.degrees, upper))

    def coefficients(self, level: float) -> Coefficients:
        """In the covariates' own units. Of the two standard errors, each term takes the greater."""
        terms = [term for block in self.blocks for term in block.terms]
        scales = (np.diag([1 / b.scale, *[1.0] * (len(b.terms) - 1)]) for b in self.blocks)
        to_own_units = block_diag(*scales)
        for block, first in zip(self.blocks, self._starts, strict=False):
            to_own_units[0, first] -= block.centre / block.scale
        to_own_units = to_own_units[np.ix_(self.kept, self.kept)]
        estimate = to_own_units @ self.estimates
        covariances = self.covariance, self.robust_covariance
        # A covariate's unit may be so small that its square overflows.
        unit = np.abs(to_own_units).max(axis=1)
        directions = to_own_units / unit[:, None]
        variances = [np.sum(directions @ each * directions, axis=1) for each in covariances]
        error = unit * np.sqrt(np.maximum(*variances))
        margin, values = self.critical_value(level) * error, np.full((4, len(terms)), np.nan)
        values[:, self.kept] = estimate, error, estimate - margin, estimate + margin
        order = np.argsort(
            [
                -1 if b.covariate is None else b.covariate.position
                for b in self.blocks
                for _ in b.terms
            ],
            kind="stable",
        )
        return Coefficients(tuple(terms[i] for i in order), values[:, order], self.left_out)

    def variance_inflation(self, covariate: Number | Levels) -> float:
        """How much the other covariates raise the variance of this one's terms."""
        for block, first in zip(self.blocks, self._starts, strict=False):
            own = np.flatnonzero((first <= self.kept) & (self.kept < first + len(block.terms)))
            if block.covariate is covariate and len(own):
                columns = block.columns[self.kept[own] - first]
                alone = Gram.of(
                    np.vstack([self.blocks[0].columns, columns]), self.weight, self.weight
                )
                return float(np.mean(self.covariance[own, own] / np.diag(_inverse(alone.xx))[1:]))
        return 1.0

    @property
    def _starts(self) -> Integers:
        return np.cumsum([0, *(len(block.terms) for block in self.blocks)])


def meta_regression(sample: ExplainedRows, criterion: str, is_in_sample: bool) -> Regression:
    """An in-sample fit of independent rows is the textbook's: no sandwich, and normal limits."""
    rows, clusters = sample.observed, sample.membership.shape[0]
    blocks, left_out = _blocks(sample)
    design = np.vstack([block.columns for block in blocks])
    kept = _independent(design @ design.T)
    design = design if len(kept) == len(design) else design[kept]
    centre = float(np.median(rows.estimate))
    values = rows.estimate - centre
    # Exact rows would have infinite weights at A = 0.
    least = 1e-10 * (np.median(rows.noise_variance) + values.var()) or 1e-100
    noise = np.maximum(rows.noise_variance, least)
    weight = 1 / (_residual_variance(design, values, noise, criterion) + noise)

    pieces = batches(len(values))
    gram = Gram.merge(Gram.of(design[:, at].copy(), values[at], weight[at]) for at in pieces)
    covariance = _inverse(gram.xx)
    estimates = covariance @ gram.xy
    robust, degrees = covariance, np.inf
    if not (is_in_sample and clusters == len(rows)):
        degrees = max(clusters - len(kept), 1)
        design *= weight * (values - estimates @ design)
        scores = design.T if clusters == len(rows) else sample.membership @ design.T
        robust = covariance @ (scores.T @ scores) @ covariance * clusters / degrees
    estimates[0] += centre
    return Regression(blocks, left_out, kept, estimates, covariance, robust, degrees, weight)


def _blocks(sample: ExplainedRows) -> tuple[list[Block], tuple[str, ...]]:
    """The intercept, and as many covariates as leave the residuals a degree of freedom."""
    rows = len(sample.observed)
    blocks, left_out = [Block(None, ["intercept"], np.ones((1, rows)))], []
    room = min(MOST_TERMS, rows - 1) - 1
    for covariate in sample.covariates:
        block = None
        if isinstance(covariate, Number):
            block = _of_number(covariate) if room > 0 else None
        elif covariate.level_count <= MOST_TERMS:
            block = _of_levels(covariate)
        if block is None or not 0 < len(block.terms) <= room:
            left_out.append(covariate.name)
            continue
        blocks.append(block)
        room -= len(block.terms)
    return blocks, tuple(left_out)


def _of_number(number: Number) -> Block | None:
    """A missing value counts as the mean, and has a term of its own."""
    is_missing = np.isnan(number.values)
    if is_missing.all():
        return None
    known = number.values[~is_missing].astype(np.float64)
    unit = np.abs(known).max() or 1.0  # Squares of huge values would overflow.
    centre, scale = unit * (known / unit).mean(), unit * (known / unit).std() or 1.0
    columns = np.where(is_missing, 0, (number.values - centre) / scale)[None]
    if not is_missing.any():
        return Block(number, [number.name], columns, centre, scale)
    terms = [number.name, f"{number.name} is missing"]
    return Block(number, terms, np.vstack([columns, is_missing]), centre, scale)


def _of_levels(levels: Levels) -> Block:
    """Each level against the first or, if some levels are not named, against all of those."""
    places = np.arange(int((levels.places >= 0).all()), len(levels.labels))
    terms = [f"{levels.name}={levels.labels[place]}" for place in places]
    return Block(levels, terms, levels.places == places[:, None])


def _independent(products: Floats) -> Integers:
    """The terms that are no combination of those before them, by Gaussian elimination."""
    left, kept = products.copy(), []
    for term in range(len(left)):
        if left[term, term] > LEAST_TOLERANCE * products[term, term]:
            kept.append(term)
            left[term:, term:] -= np.outer(left[term:, term], left[term, term:] / left[term, term])
    return np.array(kept)


def _inverse(products: Floats) -> Floats:
    """Very unequal weights can make even independent terms singular, within rounding."""
    scale = np.outer(*[np.sqrt(np.diag(products))] * 2)
    return np.asarray(np.linalg.pinv(products / scale, hermitian=True) / scale)


def _residual_variance(design: Floats, values: Floats, noise: Floats, criterion: str) -> float:
    """By restricted likelihood, unless the criterion is `ml`."""
    head = slice(max(min(int(SEARCH_EFFORT / len(design) ** 2), SEARCH_ROWS), 5 * len(design)))
    design, values, noise = design[:, head], values[head], noise[head]
    design, unit = design[_independent(design @ design.T)], float(np.quantile(noise, 0.1))

    def deviance(position: float) -> float:
        """At position = log(1 + A/unit), with the coefficients profiled out."""
        total = unit * np.expm1(position) + noise
        gram = Gram.of(design.copy(), values, 1 / total)
        restriction = 0.0 if criterion == "ml" else np.linalg.slogdet(gram.xx)[1]
        squares = gram.residual_squares(_inverse(gram.xx) @ gram.xy)
        return float(np.log(total).sum() + squares + restriction)

    grid = np.linspace(0, np.log1p(4 * (np.mean(values**2) / unit + 1)), 10)
    return unit * float(np.expm1(minimise_from_grid(deviance, grid, tolerance=1e-6)))
