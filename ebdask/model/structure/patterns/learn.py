"""Candidate patterns: the canonical ones, and those that the rows show.

Patterns are learned by expectation-maximisation. Each step takes the weighted covariance of a
pattern's ids, less their noise, and keeps its clear eigenvalues (after Yang et al., 2024).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.linalg import eigh

from ebdask.base.arrays import Additive, Floats
from ebdask.model.structure.patterns.cells import Cells
from ebdask.model.structure.patterns.solver import Pattern

#: Up to these many metrics, every subset of them is a pattern; and each one alone is.
ALL_SUBSETS, ALL_SINGLES = 5, 64
#: The correlations of patterns that are partly shared.
SHARED = (0.5, 0.85)
#: Lines are drawn through so many of the strongest ids. Each must account for this many more.
STRONG_IDS, MOST_LINES, LEAST_LINE_IDS = 1_000, 24, 4
#: Twin patterns would share one kind of id, and each lean its own way by chance. Two are twins if
#: the cosine between their covariances is above this.
TWINS = 0.95
#: A pattern has at most so many factors, each this many times what noise alone could give.
MOST_RANK, EDGE_MARGIN = 8, 1.15
#: A metric is in a pattern only if its loadings, or its own variance, are this many errors from 0.
CLEAR_Z = 3.2


def canonical(sds: Floats, units: Floats, overall: Pattern) -> Iterator[Pattern]:
    """For metrics with these sds of their effects, in these `units`. `overall` has correlations."""
    metrics = len(sds)

    def equicorrelated(sizes: Floats, correlation: float) -> Pattern:
        loadings = (correlation**0.5 * sizes)[:, None][:, : int(correlation > 0)]
        return Pattern(loadings, (1 - correlation) * sizes**2)

    def like_overall(sizes: Floats) -> Pattern:
        return Pattern(sizes[:, None] * overall.loadings, sizes**2 * overall.unique)

    yield equicorrelated(sds, 0)
    yield like_overall(sds)
    yield from (equicorrelated(sds, correlation) for correlation in SHARED)
    # Effects may be alike in the input's own units, as in tissues.
    yield from (equicorrelated(units.min() / units, correlation) for correlation in (0, *SHARED, 1))
    if metrics <= ALL_SINGLES:
        yield from (equicorrelated(alone, 0) for alone in np.eye(metrics))
    for size in range(2, metrics if metrics <= ALL_SUBSETS else 0):
        for subset in combinations(range(metrics), size):
            yield like_overall(sds * np.isin(range(metrics), subset))


def starts(cells: Cells) -> list[Pattern]:
    """One broad pattern, and lines through the strongest ids, each where the others left most."""
    residual = (cells.estimate - cells.centre) * cells.seen
    strength = np.sum((residual / cells.sd) ** 2 - cells.seen, axis=0)
    strong = residual[
        :, np.argsort(-strength, kind="stable")[: min(len(cells) // 4 + 1, STRONG_IDS)]
    ]
    # Among many metrics an id is mostly noise, unless only the clear principal components are kept.
    left, values, right = np.linalg.svd(strong, full_matrices=False)
    rank = np.clip(np.sum(values > np.sqrt(strong.shape).sum()), ALL_SUBSETS, MOST_LINES)
    clear = left[:, :rank] * values[:rank] @ right[:rank]
    lengths = np.linalg.norm(clear, axis=0) + 1e-12
    directions, size = clear / lengths, float(np.median(lengths)) ** 2
    likeness, covered = (directions.T @ directions) ** 4, np.zeros(len(lengths))
    found = [Pattern(np.zeros((len(strong), 0)), np.median(strong**2, axis=1) + 1)]
    for _ in range(min(len(strong) + 1, MOST_LINES)):
        gains = (likeness - covered).clip(0).sum(axis=1)
        if gains[best := int(np.argmax(gains))] < LEAST_LINE_IDS:
            break
        line = directions @ ((directions[:, best] @ directions) * likeness[best])
        line *= size**0.5 / (np.linalg.norm(line) + 1e-12)
        found.append(Pattern(line[:, None], np.full(len(line), 0.1 * size / len(line))))
        covered = np.maximum(covered, likeness[best])
    return found


def without_twins(patterns: Sequence[Pattern], ids: Floats) -> list[Pattern]:
    """Nor those that have next to no `ids`. Of two twins, the one with more is kept."""
    kept: list[Pattern] = []
    for index in np.argsort(-ids, kind="stable")[: np.count_nonzero(ids >= LEAST_LINE_IDS)]:
        pattern = patterns[index]
        sizes = (_inner(pattern, pattern) * _inner(other, other) for other in kept)
        cosines = (_inner(pattern, o) / np.sqrt(size) for o, size in zip(kept, sizes, strict=True))
        if pattern.is_active.any() and max(cosines, default=0) < TWINS:
            kept.append(pattern)
    return kept


def _inner(first: Pattern, second: Pattern) -> float:
    """The sum of the products of their covariances' entries."""
    diagonals = first.unique @ second.variances + second.unique @ (first.variances - first.unique)
    return float(np.sum((first.loadings.T @ second.loadings) ** 2) + diagonals)


@dataclass(frozen=True)
class PatternSums(Additive):
    """With weights h = scale/(variance·variance), for each pair of an id's metrics."""

    #: Σ h·(the product of the residuals, less that of the noise), and Σ h·scale.
    products: Floats
    information: Floats
    #: By metric: the sampling variance of the first, apart from the pattern's factors.
    scatter: Floats
    #: By metric: the sum of what `scatter` sums the squares of.
    weight: Floats
    ids: float

    @staticmethod
    def of(
        cells: Cells, pattern: Pattern, scales: Sequence[float], shares: Floats, noise: Pattern
    ) -> "PatternSums":
        """`shares` has each id's posterior probability of the pattern at each scale."""
        residual, found = cells.estimate - cells.means(pattern.is_active), []
        # Without this floor, a few ids of the greatest scale would decide the metrics it lacks.
        variances = np.maximum(pattern.variances, pattern.variances.mean() / 2)[:, None]
        for scale, share in zip(scales, shares, strict=True):
            precision = cells.seen / (scale * variances + cells.variance)
            root = precision * np.sqrt(share * scale)
            products = _gram(root * residual) - noise.covariance * _gram(root * cells.sd)
            rest = scale * pattern.unique[:, None] + cells.sd**2
            each = scale * precision**2 * rest
            sums = each**2 @ share, each @ share, float(share.sum())
            found.append(PatternSums(products, scale * _gram(root), *sums))
        return PatternSums.merge(found)

    def pattern(self, last: Pattern) -> Pattern:
        """The eigenvalues that noise could not give, each shrunk as far as noise inflates it."""
        metrics, information = len(self.scatter), self.information + 1e-30
        # Each entry's standard error is about the product of its two metrics' errors.
        errors = np.sqrt(np.sqrt(self.scatter + 1e-30) / np.diag(information))
        usual = np.sqrt(np.outer(np.diag(information), np.diag(information)))
        # A pair that is seldom seen together is drawn toward its last value.
        missing = (usual / metrics - information).clip(0)
        covariance = (self.products + missing * last.covariance) / (information + missing)
        scores = (covariance - np.diag(last.unique)) / np.outer(errors, errors)
        top = max(metrics - MOST_RANK, 0), metrics - 1
        values, vectors = eigh(scores, subset_by_index=top)
        # Noise alone reaches the edge of Marchenko and Pastur's law, for so many effective ids.
        ids = max(float(np.median(self.weight**2 / (self.scatter + 1e-300))), 1)
        edge = EDGE_MARGIN * (2 * metrics**0.5 + metrics / ids**0.5)
        is_clear = values > edge
        loadings = vectors[:, is_clear] * (values[is_clear] ** 2 - 4 * metrics) ** 0.25
        explained = np.sum(vectors[:, is_clear] ** 2 * values[is_clear], axis=1)
        rest = np.diag(covariance) / errors**2 - explained
        # What the factors leave has a variance of 2 by chance, so it is shrunk toward its mean.
        shrunk = rest.mean() + (rest - rest.mean()) * max(1 - 2 / (rest.var() + 1e-30), 0)
        # A loading's precision grows with its factor's size, until the factor is as good as known.
        precisions = 1 / (1 / values[is_clear] + ids**-0.5)
        # Each metric is one more test, so the bar rises with their number.
        bar = CLEAR_Z**2 + 2 * np.log(metrics)
        is_active = (loadings**2 @ precisions > bar + is_clear.sum()) | (rest > np.sqrt(2 * bar))
        sizes = errors * is_active
        return Pattern(sizes[:, None] * loadings, sizes**2 * shrunk.clip(0))


@dataclass(frozen=True)
class NoiseSums(Additive):
    """For each pair of metrics: the scores of their noise's correlation and their effects'."""

    noise_score: Floats
    effect_score: Floats
    noise_information: Floats
    crossed_information: Floats
    effect_information: Floats

    @staticmethod
    def of(cells: Cells, pattern: Pattern, share: Floats, noise: Pattern) -> "NoiseSums":
        residual = cells.estimate - cells.means(pattern.is_active)
        root = cells.seen / (pattern.variances[:, None] + cells.sd**2) * np.sqrt(share)
        sds = cells.sd, np.sqrt(pattern.variances)[:, None]

        scores = []
        for sd in sds:
            weight = root * sd
            of_noise = noise.covariance * _gram(weight * cells.sd)
            scores.append(_gram(weight * residual) - pattern.covariance * _gram(weight) - of_noise)
        pairs = combinations_with_replacement(sds, 2)
        return NoiseSums(*scores, *(_gram(root * first * second) for first, second in pairs))

    def profiled(self, noise: Pattern) -> tuple[Floats, Floats]:
        """As `PairSums.of_noise`: the information, and that times the new estimate."""
        slope = self.crossed_information / (self.effect_information + 1e-12)
        apart = 1 - np.eye(len(slope))
        information = (self.noise_information - slope * self.crossed_information).clip(0) * apart
        score = (self.noise_score - slope * self.effect_score) * apart
        return score + information * noise.covariance, information


def _gram(values: Floats) -> Floats:
    return values @ values.T
