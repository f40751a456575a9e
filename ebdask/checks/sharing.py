"""`summary["sharing"]`: how often a clear effect in one metric is much the same in another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, distinct
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.posterior.distribution import Posterior

#: An effect is clear below this local false sign rate, and two are alike within this factor.
CLEAR_LFSR, ALIKE = 0.05, 2.0
#: A larger table has so many of its ids compared, and so many of its rows.
MOST_IDS, MOST_ROWS = 50_000, 1_000_000


@dataclass(frozen=True)
class Effects(Columns):
    id: Hashes
    metric: Integers
    mean: Floats
    is_clear: Floats


def sampled_effects(chunk: ObservedChunk, model: FittedModel, rows: Sequence[int]) -> Effects:
    """`rows` counts each metric's rows in the whole table."""
    members = chunk.members()
    share = min(MOST_IDS / max([1, *rows]), MOST_ROWS / max(sum(rows), 1))
    members = members.take(members.arm * 2.0**-64 < share)
    mean, is_clear = np.full(len(members), np.nan), np.zeros(len(members), bool)
    priors = list(model.conditional_priors.values())
    for metric, positions, own, _ in members.by_metric(model.priors):
        posterior = Posterior(own, priors[metric])
        mean[positions] = posterior.mean
        is_clear[positions] = posterior.sides(0.0)[1:].min(axis=0) < CLEAR_LFSR
    return Effects(members.arm, members.metric, mean, is_clear).where(~np.isnan(mean))


def sharing(effects: Effects, metrics: Sequence[str]) -> dict[str, dict[str, float | None]]:
    """For each pair, among the ids that have both. None if neither has a clear effect there."""
    ids, code = distinct(effects.id)
    means = np.full((len(metrics), len(ids)), np.nan, np.float32)
    is_clear = np.zeros(means.shape, bool)
    means[effects.metric, code] = effects.mean / (np.abs(effects.mean).max(initial=0) or 1)
    is_clear[effects.metric, code] = effects.is_clear
    # By pair: the ids where the first is clear, and where both are. Each, all and those alike.
    first, both = np.zeros((2, 2, len(metrics), len(metrics)))
    for metric, clear in enumerate(is_clear):
        others, also_clear = means[:, clear], is_clear[:, clear]
        with np.errstate(all="ignore"):
            ratio = others / others[metric]
        for kind, counted in enumerate([~np.isnan(others), (ratio > 1 / ALIKE) & (ratio < ALIKE)]):
            first[kind, metric], both[kind, metric] = counted.sum(1), (counted & also_clear).sum(1)
    either, alike = first + first.transpose(0, 2, 1) - both
    shares = (alike / np.maximum(either, 1)).round(6).astype(object)
    shares[either == 0] = None
    return {n: dict(zip(metrics, row, strict=True)) for n, row in zip(metrics, shares, strict=True)}
