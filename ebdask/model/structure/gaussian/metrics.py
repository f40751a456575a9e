"""Metrics whose effects have one normal pattern. With arms too, its posterior is exact."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Mask, distinct, positions_by_code
from ebdask.model.hashing import combine
from ebdask.model.structure.borrowing import NO_GAIN, judge_borrowing, stein_risks
from ebdask.model.structure.correlations import (
    PARTS,
    Factors,
    PairSums,
    arm_overlap,
    excess_risk_from_estimated_correlation,
    fit_factors,
    part_of,
)
from ebdask.model.structure.gaussian.contrasts import (
    Correlations,
    Residuals,
    contests_of,
    is_unrepeated,
)
from ebdask.model.structure.gaussian.structure import GaussianStructure
from ebdask.model.structure.protocol import FittedStructure, Members, MetricPrior


class Moments(NamedTuple):
    """The correlations between metrics, from pairs of residuals of any shape."""

    sums: PairSums
    noise_loadings: Floats
    is_noise_estimated: bool
    effects: Factors

    @staticmethod
    def of(
        every: Residuals, alone: GaussianStructure, noise: Floats | Literal["estimate"]
    ) -> "Moments":
        rows, arms = every.where(is_unrepeated(every) & every.is_observed), alone.correlations.arms
        _, arm = distinct(combine([rows.experiment, rows.arm]))
        values = rows.residual, rows.effect_sd, rows.noise_sd
        fold, weight = part_of(rows.experiment), _share_of_a_row(rows, arms)
        sums = PairSums.of(arm, rows.metric, *values, fold, (PARTS, len(arms)), weight)
        loadings = fit_factors(*sums.of_noise()).loadings if isinstance(noise, str) else noise
        (scores, information), overlap = sums.of_effects(loadings @ loadings.T), arm_overlap(arms)
        effects = fit_factors(scores * overlap, information * overlap**2)
        return Moments(sums, loadings, isinstance(noise, str), effects)

    @property
    def is_paired(self) -> Mask:
        return np.asarray(self.sums.pairs.sum(axis=(0, 1)) > 0)


def fit_one_pattern(
    members: Members,
    priors: Sequence[MetricPrior],
    rows: Residuals,
    alone: GaussianStructure,
    moments: Moments,
) -> FittedStructure:
    """Each metric borrows, unless that does harm with the correlations from other experiments."""
    metrics, arms, noise = len(priors), alone.correlations.arms, moments.noise_loadings

    def risks_under(structure: GaussianStructure, some: Members) -> Floats:
        adjustment = structure.adjustment(some, priors, *structure.likelihoods(some, priors))
        return stein_risks(some.with_adjustment(adjustment), priors)

    def with_effects(loadings: Floats) -> GaussianStructure:
        known = Correlations(arms, loadings, noise)
        return replace(alone, correlations=known, is_joint=np.ones(metrics, bool))

    risks_alone, risks = risks_under(alone, members), np.empty((2, len(members)))
    for fold, some in positions_by_code(part_of(members.experiment)):
        risks[:, some] = risks_under(
            with_effects(moments.effects.by_fold[fold]), members.take(some)
        )
    excess_shares, degrees = np.zeros(metrics), int(arms.any()) + moments.effects.loadings.shape[1]
    if moments.is_noise_estimated:
        seen = rows.where(rows.is_observed)
        variance = np.maximum((seen.noise_sd * seen.unit) ** 2, 1e-300)
        sums = np.bincount(
            seen.metric, (risks_alone[1, seen.position] / variance).clip(max=1), metrics
        )
        shares = sums / np.maximum(np.bincount(seen.metric, minlength=metrics), 1)
        excess_shares = excess_risk_from_estimated_correlation(moments.sums, shares, noise.shape[1])
        degrees += noise.shape[1]
    is_joint, errors, remarks = judge_borrowing(
        members, risks, risks_alone, excess_shares, moments.is_paired
    )
    structure = replace(
        with_effects(moments.effects.loadings),
        is_joint=is_joint,
        risk_errors=errors,
        has_correlations=any(remark in ([], [NO_GAIN]) for remark in remarks),
    )
    return FittedStructure(structure, degrees, remarks)


def _share_of_a_row(rows: Residuals, arms: Floats) -> float:
    """One over the design effect, since arms of one experiment partly repeat each other."""
    shared = arms[rows.metric] * rows.effect_sd**2 + (rows.control_loading * rows.noise_sd) ** 2
    contest = contests_of(rows)
    return len(rows) / max(
        float(np.sum(1 + shared * (np.bincount(contest, shared)[contest] - shared))), 1
    )
