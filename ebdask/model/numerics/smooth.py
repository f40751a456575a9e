"""The smooth model: additive curves and screened pairs, fitted from Gram summaries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from ebdask.base.arrays import BATCH, Columns, Floats, Integers, batches
from ebdask.model.kernels import COMPILED_ROWS
from ebdask.model.numerics.basis import Basis, Term
from ebdask.model.numerics.ridge import Gram, fit_ridge, solve_ridge
from ebdask.model.rows import FEW_LEVELS

#: Rows that screen candidate terms. A term too weak to show in these is too weak to matter.
SCREENING_ROWS = 40_000
#: A Gram matrix costs the square of its features, and solving it the cube.
MOST_LINES, MOST_CURVES = 400, 40
#: A useless line lowers the weighted sum of squares by a χ²₁, which is mostly (92%) below this.
CHANCE_GAIN = 3.0
#: From here on, screening finds pairs reliably, and the rows support more and finer terms.
MANY_ROWS = 10_000
KINDS = ("intercept", "line", "missing", "curve", "pair", "levels")


@dataclass(frozen=True)
class Examples(Columns):
    """A regression's rows: a response with its noise, and features with one to a row."""

    y: Floats
    noise_variance: Floats
    inner_part: Integers
    numbers: Floats
    codes: Integers


@dataclass(frozen=True)
class SmoothModel:
    basis: Basis
    terms: tuple[tuple[str, int, int, int], ...]
    coefficients: Floats
    penalties: Floats

    def design(self, examples: Examples, precision: type[np.floating] = np.float32) -> Floats:
        terms = [Term(*term) for term in self.terms]
        return self.basis.expand(terms, np.asarray(examples.numbers, precision), examples.codes)

    def predict(self, examples: Examples, precision: type[np.floating] = np.float32) -> Floats:
        """Summing in float32 is quicker, but BLAS then rounds a row by its place in the batch."""
        if precision is np.float32 and len(examples) >= COMPILED_ROWS:
            terms = [Term(*term) for term in self.terms]
            return self.basis.total(terms, self.coefficients, examples.numbers, examples.codes)
        coefficients = self.coefficients.astype(precision)
        pieces = (examples.take(batch) for batch in batches(len(examples), 2 * BATCH))
        return np.concatenate([coefficients @ self.design(piece, precision) for piece in pieces])

    def summarise(self, examples: Examples, weight: Floats) -> Gram:
        return Gram.merge(
            Gram.of(self.design(examples.take(batch)), examples.y[batch], weight[batch])
            for batch in batches(len(examples))
        )

    def refit(self, gram: Gram) -> "SmoothModel":
        """New coefficients under the same penalties."""
        return replace(self, coefficients=solve_ridge(gram, self.penalties))

    def pruned(self, examples: Examples, weight: Floats) -> "SmoothModel":
        """Without the terms that explain no more than chance would, which cost time on each row."""
        variances = self._term_variances(examples)
        kept = [i == 0 or v * weight.sum() > CHANCE_GAIN for i, v in enumerate(variances)]
        features = np.repeat(kept, [Term(*term).width for term in self.terms])
        terms = tuple(compress(self.terms, kept))
        return SmoothModel(self.basis, terms, self.coefficients[features], self.penalties[features])

    def without_numbers(self, columns: Sequence[int]) -> "SmoothModel":
        """A linear model in which these columns count for nothing."""
        is_kept = [
            kind not in ("line", "missing") or column not in columns
            for kind, column, *_ in self.terms
        ]
        features = np.repeat(is_kept, [Term(*term).width for term in self.terms])
        return replace(self, coefficients=features * self.coefficients)

    def importances(self, examples: Examples) -> Floats:
        """For each numeric covariate, the variance of the terms that involve it."""
        importance = np.zeros(len(examples.numbers))
        variances = self._term_variances(examples)
        for (kind, column, _, other), variance in zip(self.terms, variances, strict=True):
            if kind in ("line", "curve", "pair"):
                importance[[column, other] if kind == "pair" else column] += variance
        return importance

    def _term_variances(self, examples: Examples) -> Floats:
        """Indicators may be rare, so theirs count as large."""
        weighted = self.coefficients[:, None] * self.design(examples.head(2_000))
        starts = np.cumsum([0, *(Term(*term).width for term in self.terms[:-1])])
        variances = np.add.reduceat(weighted, starts).var(axis=1)
        return np.where(
            [term[0] in ("levels", "missing") for term in self.terms], np.inf, variances
        )


def summarise_terms(
    examples: Examples, weight: Floats, basis: Basis, terms: Sequence[Term]
) -> Gram:
    blank = SmoothModel(basis, (Term("intercept"), *terms), np.empty(0), np.empty(0))
    return blank.summarise(examples, weight)


def fit_terms(
    examples: Examples,
    weight: Floats,
    basis: Basis,
    terms: Sequence[Term],
    *,
    shared_penalty: bool = False,
    known_noise: float | None = None,
    free_degrees: float = 0.0,
    gram: Gram | None = None,
) -> SmoothModel:
    """Fit the terms with an intercept, and keep those that the data support.

    A `gram` from `summarise_terms` stands in for the examples.
    """
    terms = [Term("intercept"), *terms]
    if gram is None:
        gram = summarise_terms(examples, weight, basis, terms[1:])
    kinds = np.array([KINDS.index(term.kind) for term in terms])
    # Indicators, such as tags, have effects of another size than numbers do.
    kinds[[term.kind == "line" and basis.distinct[term.column] == 2 for term in terms]] = len(KINDS)
    widths = [term.width for term in terms]
    groups = np.repeat(kinds if shared_penalty else np.arange(len(terms)), widths)
    families = np.arange(len(KINDS) + 1) if shared_penalty else kinds
    coefficients, penalties = fit_ridge(gram, groups, families, known_noise, free_degrees)
    kept = np.isfinite(penalties)
    survivors = (
        term for term, last in zip(terms, np.cumsum(widths), strict=True) if kept[last - 1]
    )
    return SmoothModel(basis, tuple(survivors), coefficients[kept], penalties[kept])


def linear_terms(
    examples: Examples, weight: Floats, basis: Basis, level_counts: Sequence[int]
) -> list[Term]:
    """A line for each number, and indicators for missing values and for few levels."""
    columns = [column for column, distinct in enumerate(basis.distinct) if distinct > 1]
    if len(columns) > MOST_LINES:
        scores = _curve_scores(examples, examples.y, weight, basis, columns)
        columns = [columns[i] for i in np.argsort(-scores)[:MOST_LINES]]
    incomplete = np.flatnonzero(np.isnan(examples.numbers.sum(axis=1)))[:MOST_LINES]
    return [
        *(Term("line", column) for column in columns),
        *(Term("missing", int(column)) for column in incomplete),
        *(Term("levels", c, count) for c, count in enumerate(level_counts) if count <= FEW_LEVELS),
    ]


def curve_terms(
    examples: Examples, residual: Floats, weight: Floats, basis: Basis, degree: int
) -> list[Term]:
    """Curves for every covariate or, where they are many, for the best: one in every 12 rows."""
    columns = [column for column, distinct in enumerate(basis.distinct) if distinct > 2]
    most = int(np.clip(len(examples) // 12, 4, 24 if len(examples) < MANY_ROWS else MOST_CURVES))
    if len(columns) > most:
        scores = _curve_scores(examples, residual, weight, basis, columns)
        columns = [columns[i] for i in np.argsort(-scores)[:most]]
    return [Term("curve", column, min(degree, basis.distinct[column] - 1)) for column in columns]


def fit_smooth(
    examples: Examples, weight: Floats, linear: SmoothModel, level_counts: Sequence[int]
) -> SmoothModel:
    """Add curves to a linear fit, and then the pairs that its residuals call for.

    A curve's degree grows as the fourth root of the rows.
    """
    basis, degree = linear.basis, int(np.clip(len(examples) ** 0.25, 3, 10))
    terms = linear_terms(examples, weight, basis, level_counts)
    terms += curve_terms(examples, examples.y - linear.predict(examples), weight, basis, degree)
    additive = fit_terms(examples, weight, basis, terms)
    pairs = _pair_terms(examples.head(SCREENING_ROWS), weight[:SCREENING_ROWS], additive)
    if not pairs:
        return additive
    return fit_terms(examples, weight, basis, [*(Term(*t) for t in additive.terms[1:]), *pairs])


def _curve_scores(
    examples: Examples, residual: Floats, weight: Floats, basis: Basis, columns: Sequence[int]
) -> Floats:
    """For each column, score tests of the first three polynomials of its rank, summed."""
    numbers, weight = examples.numbers[:, :SCREENING_ROWS], weight[:SCREENING_ROWS]
    residual = residual[:SCREENING_ROWS]
    gradient = weight * (residual - np.average(residual, weights=weight))
    gradient, weight = (np.asarray(v / weight.max(), np.float32) for v in (gradient, weight))
    curves = (basis.curves(numbers, columns[some], 3) for some in batches(len(columns), 32))
    return np.concatenate([((c @ gradient) ** 2 / (c**2 @ weight + 1e-30)).sum(0) for c in curves])


def _pair_terms(examples: Examples, weight: Floats, additive: SmoothModel) -> list[Term]:
    """Pairs whose products explain the residuals, and pairs of the strongest covariates."""
    basis, rows = additive.basis, len(examples)
    importance = additive.importances(examples)
    columns = [int(c) for c in np.argsort(-importance, kind="stable") if basis.distinct[c] > 1]
    columns = columns[:MOST_LINES]
    if len(columns) < 2 or rows < 60:
        return []
    curves = basis.curves(examples.numbers, columns, 2).reshape(-1, rows)
    curves -= curves.mean(axis=1, keepdims=True)
    gradient = (weight * (examples.y - additive.predict(examples))).astype(np.float32)
    gradient /= np.abs(gradient).max() or 1
    weighted = curves * gradient
    scores = (weighted @ curves.T) ** 2 / (weighted**2 @ (curves**2).T + 1e-20)
    scores = np.triu(scores.reshape(2, len(columns), 2, len(columns)).sum(axis=(0, 2)), 1)
    order = np.argsort(-scores, axis=None, kind="stable")[: int(np.clip(rows // 100, 3, 16))]
    # By chance, the largest of the p²/2 scores grows as 2·log(p²).
    chance = 6 + 4 * np.log(len(columns))
    found = [divmod(int(i), len(columns)) for i in order if scores.flat[i] > chance]
    strongest = sum(importance[column] > 0.02 * importance.max() for column in columns[:4])
    guessed = combinations(range(strongest if rows < MANY_ROWS else 0), 2)
    degree = 3 if rows < MANY_ROWS else 4
    return [Term("pair", columns[i], degree, columns[j]) for i, j in sorted({*found, *guessed})]
