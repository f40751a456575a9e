"""A mixture of patterns: its fit to a sample of ids, and the prior that it gives each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask, positions_by_code
from ebdask.model.priors.mixture import fit_weights, softmax_and_logsumexp
from ebdask.model.structure.correlations import PARTS, refitted_loadings
from ebdask.model.structure.patterns.cells import Cells, Scales
from ebdask.model.structure.patterns.learn import (
    NoiseSums,
    PatternSums,
    canonical,
    starts,
    without_twins,
)
from ebdask.model.structure.patterns.solver import Pattern, Solution
from ebdask.model.structure.patterns.weights import (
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
#: Steps of learning, and the first after which twins are dropped.
STEPS, SETTLING_STEPS = 12, 3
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
    #: For each part of the ids, from the other parts. The null is the first.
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
    overall: Sequence[Pattern],
    noise: Pattern,
    fits_noise: bool,
    are_levels: Mask,
) -> FittedMixture:
    """`overall` has the effects' correlations as one normal: for each part, from the others."""
    sds, residual = scales.sds, (cells.estimate - cells.centre) * cells.seen
    metrics, widest = len(sds), np.maximum(np.max(residual**2, axis=1), sds**2) + 1
    null, broad = (Pattern(np.zeros((metrics, 0)), factor * widest) for factor in (0, 4))
    fixed = [[null, broad, *canonical(sds, scales.units, own)] for own in overall]
    grid = [(0, 1.0), (1, 1.0)]
    for kind, pattern in enumerate(fixed[0][2:], 2):
        least, most = LEAST_VARIANCE, float(widest[np.argmax(pattern.variances)])
        count = np.clip(np.log(most / least) / np.log(VARIANCE_STEP) + 1, 2, MOST_SCALES)
        grid += [(kind, v / pattern.variances.max()) for v in np.geomspace(least, most, int(count))]

    learned, noise = _learned(
        cells, [[own[k].scaled(s) for k, s in grid] for own in fixed], noise, fits_noise
    )
    patterns = [(*first, *second) for first, second in zip(fixed, learned, strict=True)]
    learned_kinds = range(len(fixed[0]), len(patterns[0]))
    grid += [(kind, scale) for kind in learned_kinds for scale in LEARNED_SCALES.tolist()]
    logs = _by_part(cells, [[own[k].scaled(s) for k, s in grid] for own in patterns], noise)
    kinds, factors = map(np.array, zip(*grid, strict=True))
    tried = np.flatnonzero(needed(logs, kinds, learned_kinds))
    kept, weights = pruned(logs[tried], MOST_COMPONENTS + min(metrics, MOST_ADDED))
    kept = tried[kept]
    tables = fit_tables(logs[kept], weights, cells.bands, are_levels, cells.part, PARTS)
    used, kinds = np.unique(kinds[kept], return_inverse=True)
    in_use = tuple(tuple(own[kind] for kind in used) for own in patterns)
    mixture = PatternMixture(in_use, kinds, factors[kept], weights, tables, noise)

    shares, mixed = softmax_and_logsumexp(np.log(weights)[:, None] + logs[kept])
    normal = [[Pattern(sds[:, None] * own.loadings, sds**2 * own.unique)] for own in overall]
    variances = np.array([pattern.variances for pattern in mixture.components(0)]).T
    gains = mixed - _by_part(cells, normal, noise)[0]
    return FittedMixture(mixture, gains, variances @ shares)


def _log_likelihoods(cells: Cells, components: Sequence[Pattern], noise: Pattern) -> Floats:
    found = [Solution(cells, pattern, noise).log_likelihood for pattern in components]
    return np.reshape(found, (len(components), len(cells)))


def _by_part(cells: Cells, components: Sequence[Sequence[Pattern]], noise: Pattern) -> Floats:
    """Log-likelihoods by component and id, where each part has components of its own."""
    found = np.empty((len(components[0]), len(cells)))
    for part, some in positions_by_code(cells.part):
        found[:, some] = _log_likelihoods(cells.take(some), components[part], noise)
    return found


def _learned(
    cells: Cells, canonical_by_part: list[list[Pattern]], noise: Pattern, fits_noise: bool
) -> tuple[list[list[Pattern]], Pattern]:
    """For each part, the patterns from the others; and the noise's correlations."""
    logs = _by_part(cells, canonical_by_part, noise)
    kept, _ = pruned(logs, MOST_COMPONENTS + min(len(cells.sd), MOST_ADDED))
    in_use = [[own[index] for index in kept] for own in canonical_by_part]
    fixed, logs, patterns = in_use[0], logs[kept], starts(cells)

    def improved(some: Cells, shares: Floats) -> list[PatternSums]:
        each = shares[len(fixed) :].reshape(len(patterns), len(LEARNING_SCALES), len(some))
        pairs = zip(patterns, each, strict=True)
        return [PatternSums.of(some, p, LEARNING_SCALES, own, noise) for p, own in pairs]

    for step in range(STEPS):
        scaled = [pattern.scaled(scale) for pattern in patterns for scale in LEARNING_SCALES]
        every = np.vstack([logs, _log_likelihoods(cells, scaled, noise)])
        # A new pattern needs some ids to learn from, before it can compete.
        pseudo = pseudo_ids(len(every))
        pseudo[len(fixed) :] = len(cells) * 0.5 ** (step + 2) / max(len(scaled), 1)
        weights, _ = fit_weights(every, pseudo, steps=30)
        shares, _ = softmax_and_logsumexp(np.log(weights)[:, None] + every)
        if step == STEPS - 1:
            break
        each = improved(cells, shares)
        found = [sums.pattern(p) for sums, p in zip(each, patterns, strict=True)]
        if fits_noise:
            used = [(p, s) for p, s in zip([*fixed, *scaled], shares, strict=True) if s.sum() > 1]
            sums = NoiseSums.merge(
                NoiseSums.of(cells, *pair, noise) for pair in used or [(fixed[0], shares[0])]
            )
            noise = Pattern.of_correlations(
                refitted_loadings(*sums.profiled(noise), noise.loadings)
            )
            logs = _by_part(cells, in_use, noise)
        ids = np.array([sums.ids for sums in each])
        patterns = without_twins(found, ids) if step >= SETTLING_STEPS else found
    by_part = []
    for part in range(PARTS):
        outside = np.flatnonzero(cells.part != part)
        each = improved(cells.take(outside), shares[:, outside])
        by_part.append([sums.pattern(p) for sums, p in zip(each, patterns, strict=True)])
    return by_part, noise
