"""A mixture of patterns: its fit to a sample of ids, and the prior that it gives each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.priors.mixture import fit_weights, softmax_and_logsumexp
from ebdask.model.structure.correlations import refitted_loadings
from ebdask.model.structure.patterns.cells import PARTS, Cells, Scales
from ebdask.model.structure.patterns.learn import NoiseSums, PatternSums, canonical, starts
from ebdask.model.structure.patterns.solver import Pattern, Solution
from ebdask.model.structure.patterns.weights import (
    NEEDED_GAIN,
    fit_tables,
    log_weights,
    needed,
    pruned,
    pseudo_ids,
)

#: A pattern's scales while it is learned, and those that it may have in the end.
LEARNING_SCALES, LEARNED_SCALES = (
    (0.25, 1.0, 4.0, 16.0),
    2.0 ** np.array([-4, -2, -1, 0, 1, 2, 4, 6]),
)
#: A canonical pattern's greatest variance, over the noise's, goes from this up by this factor.
LEAST_VARIANCE, VARIANCE_STEP, MOST_SCALES = 0.3, 2.5, 14
#: Twin patterns would share one kind of id, and each lean its own way by chance. So at these steps
#: a pattern is dropped unless it adds, in sample, about 1 to the log-likelihood for each metric.
STEPS, MERGING_STEPS = 14, (3, 7)
#: Each component costs a pass over the table. Each metric, up to a point, may add one of its own.
MOST_COMPONENTS, MOST_ADDED = 20, 40
#: A row's prior is a point mass and so many normals, each for the components of like variance.
NORMALS = 3
#: A posterior is never taken to be wider than this share of the row's noise.
MOST_KEPT = 0.999
#: No component's share is less, since arithmetic on numbers that underflow is slow.
LEAST_LOG_SHARE = -80.0


@dataclass(frozen=True)
class PatternMixture:
    #: For each part of the folds, from the other parts. The null is the first.
    patterns: tuple[tuple[Pattern, ...], ...]
    #: By component: its pattern, the factor on that, and its weight over all ids.
    kinds: Integers
    scales: Floats
    weights: Floats
    #: By part: see `log_weights`.
    tables: Floats
    #: The correlations of the noise.
    noise: Pattern

    def components(self, part: int) -> list[Pattern]:
        pairs = zip(self.kinds.tolist(), self.scales.tolist(), strict=True)
        return [self.patterns[part][kind].scaled(scale) for kind, scale in pairs]

    def posterior(self, cells: Cells) -> tuple[Floats, Floats, Floats]:
        """For ids of one part. Weights, means and variances, by normal, by metric and by id.

        The first normal is the point mass. The whole has the mixture's exact mean and variance.
        """
        part, (metrics, ids) = int(cells.part[0]), cells.estimate.shape
        components = self.components(part)
        logs = log_weights(self.tables[part], cells.bands)
        means, squares = np.empty((2, metrics, len(components), ids))
        for index, pattern in enumerate(components):
            solution = Solution(cells, pattern, self.noise)
            logs[index] += solution.log_likelihood
            means[:, index], squares[:, index] = solution.moments()
        shares, _ = softmax_and_logsumexp((logs - logs.max(axis=0)).clip(LEAST_LOG_SHARE))
        squares += means**2
        members = self._members(np.array([pattern.variances for pattern in components]).T, cells)
        weights = members @ shares + np.exp(LEAST_LOG_SHARE) / 1e9
        means, squares = (members @ (shares * values) / weights for values in (means, squares))
        variances = (squares - means**2).clip(0)
        return weights.swapaxes(0, 1), means.swapaxes(0, 1), variances.swapaxes(0, 1)

    def _members(self, variances: Floats, cells: Cells) -> Floats:
        """By metric, normal and component: 1 where it belongs. Normals divide the log variances."""
        logs, is_active = (
            np.log(variances.clip(0.1, 100)),
            (variances > 0) | np.array(cells.rests_at_centre)[:, None],
        )
        weights = is_active * self.weights + 1e-300
        mean = np.average(logs, axis=1, weights=weights)[:, None]
        sd = np.sqrt(np.average((logs - mean) ** 2, axis=1, weights=weights))[:, None]
        normal = is_active * (1 + (logs > mean - sd / 2) + (logs > mean + sd / 2))
        return np.asarray(normal[:, None, :] == np.arange(NORMALS + 1)[:, None], float)


def as_priors(
    weights: Floats, means: Floats, variances: Floats, estimate: Floats, noise: Floats
) -> tuple[Floats, Floats, Floats]:
    """Posteriors, divided by each row's own likelihood. Its `noise` variance may be infinite.

    This is the effect given the other estimates, each less its share of this row's noise.
    """
    rest = 1 - np.minimum(variances / noise, MOST_KEPT)
    means, variances = estimate + (means - estimate) / rest, np.minimum(variances, noise) / rest
    ratio = np.log1p(variances / noise) + (estimate - means) ** 2 / (variances + noise)
    logs = np.log(weights) + ratio / 2
    return logs - softmax_and_logsumexp(logs)[1], means, variances


class FittedMixture(NamedTuple):
    mixture: PatternMixture
    #: By id: its log-likelihood under patterns from the other parts, less that under one normal.
    gains: Floats
    #: By metric and id: the variance of the components that the id is likely to have.
    variances: Floats


def fit_mixture_of_patterns(
    cells: Cells,
    scales: Scales,
    overall: Pattern,
    noise: Pattern,
    fits_noise: bool,
    are_levels: Floats,
) -> FittedMixture:
    """`overall` has the correlations of the metrics' effects, taken as one normal."""
    sds, units = scales.sds, scales.units
    metrics, residual = len(sds), (cells.estimate - cells.centre) * cells.seen
    fixed = [Pattern(np.zeros((metrics, 0)), np.zeros(metrics))]
    widest = np.maximum(np.max(residual**2, axis=1), sds**2) + 1
    fixed.append(Pattern(fixed[0].loadings, 4 * widest))
    grid = [(0, 1.0), (1, 1.0)]
    for pattern in canonical(sds, units, overall):
        least, most = LEAST_VARIANCE, float(widest[np.argmax(pattern.variances)])
        count = np.clip(np.log(most / least) / np.log(VARIANCE_STEP) + 1, 2, MOST_SCALES)
        factors = np.geomspace(least, most, int(count)) / pattern.variances.max()
        grid += [(len(fixed), scale) for scale in factors.tolist()]
        fixed.append(pattern)

    learned, noise = _learned(cells, [fixed[k].scaled(s) for k, s in grid], noise, fits_noise)
    patterns = tuple((*fixed, *own) for own in learned)
    grid += [(k, s) for k in range(len(fixed), len(patterns[0])) for s in LEARNED_SCALES.tolist()]
    logs = np.empty((len(grid), len(cells)))
    for part, own in enumerate(patterns):
        some = np.flatnonzero(cells.part == part)
        logs[:, some] = _log_likelihoods(
            cells.take(some), [own[k].scaled(s) for k, s in grid], noise
        )
    kinds, factors = map(np.array, zip(*grid, strict=True))
    tried = np.flatnonzero(needed(logs, kinds, range(len(fixed), len(patterns[0]))))
    kept, weights = pruned(logs[tried], MOST_COMPONENTS + min(metrics, MOST_ADDED))
    kept = tried[kept]
    tables = fit_tables(logs[kept], weights, cells.bands, are_levels, cells.part, PARTS)
    used, kinds = np.unique(kinds[kept], return_inverse=True)
    patterns = tuple(tuple(own[kind] for kind in used) for own in patterns)
    mixture = PatternMixture(patterns, kinds, factors[kept], weights, tables, noise)

    shares, mixed = softmax_and_logsumexp(np.log(weights)[:, None] + logs[kept])
    normal = Pattern(sds[:, None] * overall.loadings, sds**2 * overall.unique)
    variances = np.array([pattern.variances for pattern in mixture.components(0)]).T
    gains = mixed - Solution(cells, normal, noise).log_likelihood
    return FittedMixture(mixture, gains, variances @ shares)


def _log_likelihoods(cells: Cells, components: Sequence[Pattern], noise: Pattern) -> Floats:
    found = np.empty((len(components), len(cells)))
    for row, pattern in zip(found, components if len(cells) else (), strict=False):
        row[:] = Solution(cells, pattern, noise).log_likelihood
    return found


def _learned(
    cells: Cells, fixed: list[Pattern], noise: Pattern, fits_noise: bool
) -> tuple[list[list[Pattern]], Pattern]:
    """For each part, the patterns from the others; and the noise's correlations."""
    logs = _log_likelihoods(cells, fixed, noise)
    kept, _ = pruned(logs, MOST_COMPONENTS + min(len(cells.sd), MOST_ADDED))
    fixed, logs, patterns = [fixed[index] for index in kept], logs[kept], starts(cells)

    def improved(some: Cells, shares: Floats) -> list[PatternSums]:
        each = shares[len(fixed) :].reshape(len(patterns), len(LEARNING_SCALES), len(some))
        pairs = zip(patterns, each, strict=True)
        return [PatternSums.of(some, p, LEARNING_SCALES, own, noise) for p, own in pairs]

    for step in range(STEPS):
        scaled = [pattern.scaled(scale) for pattern in patterns for scale in LEARNING_SCALES]
        every = np.vstack([logs, _log_likelihoods(cells, scaled, noise)])
        if step in MERGING_STEPS:
            kinds = np.append(
                np.zeros(len(fixed), int), 1 + np.arange(len(scaled)) // len(LEARNING_SCALES)
            )
            is_kept = needed(every, kinds, range(1, len(patterns) + 1), NEEDED_GAIN + len(cells.sd))
            patterns = [p for kind, p in enumerate(patterns, 1) if is_kept[kinds == kind].any()]
            scaled, every = list(compress(scaled, is_kept[len(fixed) :])), every[is_kept]
        # A new pattern needs some ids to learn from, before it can compete.
        pseudo = pseudo_ids(len(every))
        pseudo[len(fixed) :] = len(cells) * 0.5 ** (step + 2) / max(len(scaled), 1)
        weights, _ = fit_weights(every, pseudo, steps=30)
        shares, _ = softmax_and_logsumexp(np.log(weights)[:, None] + every)
        if step == STEPS - 1:
            break
        found = [sums.pattern(p) for sums, p in zip(improved(cells, shares), patterns, strict=True)]
        if fits_noise:
            used = [(p, s) for p, s in zip([*fixed, *scaled], shares, strict=True) if s.sum() > 1]
            sums = NoiseSums.merge(
                NoiseSums.of(cells, *pair, noise) for pair in used or [(fixed[0], shares[0])]
            )
            noise = Pattern.of_correlations(
                refitted_loadings(*sums.profiled(noise), noise.loadings)
            )
            logs = _log_likelihoods(cells, fixed, noise)
        patterns = found
    by_part = []
    for part in range(PARTS):
        outside = np.flatnonzero(cells.part != part)
        each = improved(cells.take(outside), shares[:, outside])
        by_part.append([sums.pattern(p) for sums, p in zip(each, patterns, strict=True)])
    return by_part, noise
