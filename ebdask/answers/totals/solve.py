"""From the sums over all partitions to each total and its interval."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ebdask.answers.keyed import KeyedSums
from ebdask.answers.scope import Scope
from ebdask.answers.totals.grouping import Grouping
from ebdask.answers.totals.levels import Groups, group_levels
from ebdask.answers.totals.prior_error import BEND_Z
from ebdask.answers.totals.shared_residuals import SharedResiduals
from ebdask.answers.totals.sums import SHARED_ERRORS, OfGroup, TableSums
from ebdask.base.arrays import Floats
from ebdask.model.prepare.encoder import positions_in

#: By name, the cross products of what `partition_sums` sums within clusters.
Pairs = Mapping[str, KeyedSums]


class LevelTerms(NamedTuple):
    """What its group's level means for each total."""

    is_missed: Floats
    shift: Floats
    variance: Floats
    #: The shift to the direct total, if D is greater than it would be had the level been fitted.
    bias: Floats
    group_rows: Floats


def solve(sums: TableSums, pairs: Pairs, scope: Scope, grouping: Grouping) -> Floats:
    """Down axis 0: the rows, what they claim, the total and its limits."""
    keys, summary, own = sums.totals.keys, scope.summary, sums.of_totals
    rows = max(summary["rows"] - summary["rows_by_status"].get("control", 0), 1)
    variance, design_effect = own.variance + own.shock**2, scope.design_effect
    for name in sorted(pairs.keys() & SHARED_ERRORS):
        variance += pairs[name].at(keys)[0]
    if "residuals" in pairs:
        shared = SharedResiduals(*pairs["residuals"].sums.sum(axis=1))
        design_effect = max(design_effect, 1 + max(shared.products, 0) / rows)

    zeros = np.zeros(len(keys))
    level = LevelTerms(zeros, zeros, zeros, zeros, zeros + rows)
    if scope.has_unbiased_estimates and len(sums.groups):
        level = _level_terms(sums, pairs, scope, grouping)
    omitted = (level.group_rows - own.rows).clip(0) / rows
    shape_share = None if summary["prior"]["name"] == "normal" else omitted
    of_prior = sums.scores.variance(sums.sensitivities, scope.own.noise, shape_share, design_effect)
    if "error parts" in pairs:
        of_own_groups = of_prior * (1 - 1 / design_effect) * np.minimum(own.rows / rows, 1)
        variance += shared.covariance(pairs["error parts"].at(keys), of_own_groups, design_effect)

    # A total is the plain sum of its rows, unless a missed level is more likely than not.
    shift = level.shift * level.is_missed * (grouping.has_levels | (own.rows == rows))
    unapplied = level.shift - shift
    if shift.any():
        grouping.warn_of_shifts()
    if len(sums.groups) == 1 and not summary.get("scored"):
        # The whole table's level was fitted, but is off if effects go with the precision.
        unapplied = np.where(shift == 0, level.bias, 0)
    variance += np.maximum(of_prior, level.variance) + unapplied**2

    expected = own.expected + shift
    margin = ndtri((1 + summary["options"]["level"]) / 2) * np.sqrt(variance.clip(0))
    lower, upper = expected - margin, expected + margin
    if scope.may_have_no_effects:
        none = own.weight * scope.scale.reported(np.array(scope.model.reporting.threshold))
        lower, upper = np.minimum(lower, none), np.maximum(upper, none)
    return np.array([own.rows, own.claimed, expected, lower, upper])


def _level_terms(sums: TableSums, pairs: Pairs, scope: Scope, grouping: Grouping) -> LevelTerms:
    assert sums.totals.labels is not None
    own, in_clusters = sums.of_totals, np.zeros((2, len(sums.groups)))
    exposed_pairs = own.exposure**2 - own.exposure_squares
    if "groups" in pairs:  # What a cluster's rows share is no evidence of a level.
        in_clusters = pairs["groups"].at(sums.groups.keys)
        exposed_pairs -= pairs["totals"].at(sums.totals.keys)[0]
    # A last group without data serves the totals whose own has none.
    *padded, removed_pairs, exposure_pairs = np.pad(
        [*sums.groups.sums, *in_clusters], [(0, 0), (0, 1)]
    )
    groups = OfGroup(*padded)
    found = _evidence(groups, removed_pairs, exposure_pairs, scope.model.rule.folds)
    # Without covariates, only the level of the whole table is fitted.
    may_be_fitted = bool(scope.summary["covariates"]) or len(sums.groups) == 1
    is_covariate = not grouping.unknown and not scope.summary.get("scored")
    levels = group_levels(found, may_be_fitted, is_covariate)
    # A learner may fit a level and still miss part of it, and then D looks as if it did neither.
    if spread := grouping.fitted_spread:
        least = spread / (1 + spread * found.size)
        levels = levels._replace(variance=np.maximum(levels.variance, least))

    at = positions_in(sums.groups.keys, sums.totals.labels.column(0).to_numpy())
    missed, share, variance, share_variance, missed_variance = (each[at] for each in levels)
    exposure = groups.exposure[at]
    direct = own.exposure * groups.removed[at] / np.where(exposure == 0, np.inf, exposure)
    # Part of A was the levels', so rows that were chosen within a group are shrunk further.
    of_levels = (
        missed_variance * groups.information.sum() / groups.rows.sum() * (len(sums.groups) > 1)
    )
    shift = share * direct - of_levels.clip(max=0.9) / (1 - of_levels.clip(max=0.9)) * (
        own.removed - direct
    )
    variance = exposed_pairs.clip(0) * variance + share_variance * direct**2
    is_biased = (found.z**2 > BEND_Z**2 * (1 - found.fittable))[at]
    return LevelTerms(missed > 0.5, shift, variance, direct * is_biased, groups.rows[at])


def _evidence(groups: OfGroup, removed_pairs: Floats, exposure_pairs: Floats, folds: int) -> Groups:
    """V is as the prior has it, times one factor that matches it to the clusters' own scatter."""
    expected = groups.removed_variance + 1e-200
    factor = np.average((groups.removed_squares + removed_pairs) / expected, weights=groups.rows)
    variance = factor * groups.removed_variance + 1e-200
    return Groups(
        z=groups.removed / np.sqrt(variance),
        size=((groups.exposure**2 - groups.exposure_squares - exposure_pairs) / variance).clip(
            0, 1e30
        ),
        fittable=(groups.exposure**2 / expected / (groups.information + 1e-30)).clip(max=0.99),
        imbalance=(folds - 1) / (groups.rows + folds),
    )
