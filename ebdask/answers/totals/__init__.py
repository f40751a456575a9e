"""Totals of true effects, with intervals that include the errors that rows share."""

from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import ndtri

from ebdask.answers.keyed import KeyedSums, cross_products
from ebdask.answers.scope import Scope, StoredRows
from ebdask.answers.totals.grouping import Grouping
from ebdask.answers.totals.levels import group_levels
from ebdask.answers.totals.prior_error import BANDS
from ebdask.answers.totals.sums import SHARED_ERRORS, OfGroup, OfTotal, TableSums, partition_sums
from ebdask.base.arrays import Floats
from ebdask.base.arrow.frames import to_pandas
from ebdask.engine.partitions import Partitions, unzip
from ebdask.model.prepare.encoder import positions_in
from ebdask.options.results import TotalOptions

COLUMNS = "rows", "claimed", "total", "lower", "upper"
#: Rows that show whether a column follows the estimates.
SAMPLED_ROWS = 20_000


def total(
    scope: Scope, rows: Partitions[StoredRows], options: TotalOptions, dtypes: dict[str, Any]
) -> pd.DataFrame:
    """`rows` are all the scope's, and those that are chosen count."""
    grouping = Grouping.parse(scope.run.schema, options.where, tuple(options.by), options.weight)
    share = SAMPLED_ROWS / max(scope.summary["rows"], 1)
    sample = rows.reduce(StoredRows.sampled, StoredRows.concat, share)
    means = sample.moments(scope.light).prior_mean
    edges = np.linspace(means.min(), means.max(), BANDS + 1)[1:-1] if len(means) else np.zeros(0)
    grouping = grouping.judged(sample, scope)

    plain, clustered = unzip(
        rows.map(partition_sums, grouping, scope.light, scope.name, edges).keep()
    )
    [sums] = plain.merged(TableSums.merge).collect()
    [names] = clustered.at([0]).map(_names).collect()
    pairs = {name: cross_products(clustered.map(itemgetter(name))) for name in names}
    found = _solve(sums, pairs, scope, grouping.has_levels)
    if options.average:
        weight = OfTotal(*sums.totals.sums[: len(OfTotal._fields)]).weight
        found[1:] /= np.where(weight == 0, np.nan, weight)
        found[3:].sort(axis=0)
    if not grouping.by and not len(sums.totals):
        found = np.array([[0], *[[np.nan if options.average else 0.0]] * 4])
    assert sums.totals.labels is not None
    return _frame(sums.totals.labels.select(range(1, 1 + len(grouping.by))), found, dtypes)


def _names(clustered: dict[str, KeyedSums]) -> list[str]:
    return list(clustered)


def _solve(sums: TableSums, pairs: dict[str, KeyedSums], scope: Scope, has_levels: bool) -> Floats:
    """The `COLUMNS` of each total."""
    keys, fields, summary = sums.totals.keys, len(OfTotal._fields), scope.summary
    own, sensitivities = OfTotal(*sums.totals.sums[:fields]), sums.totals.sums[fields:]
    variance = own.variance + own.shock**2
    for name in pairs.keys() & SHARED_ERRORS:
        variance += pairs[name].at(keys)[0]
    if "residuals" in pairs:
        count, products = pairs["residuals"].sums.sum(axis=1)
        variance += np.clip(products / max(count, 1), 0, 1) * pairs["taken"].at(keys)[0]

    is_normal = summary["prior"]["name"] == "normal"
    shared = sums.scores.variance(sensitivities, scope.own.noise, is_normal, scope.design_effect)
    expected = own.expected
    if has_levels and len(sums.groups):
        shift, of_level = _levels(
            sums, own, pairs, may_be_fitted=bool(summary["covariates"]) or len(sums.groups) == 1
        )
        expected, shared = expected + shift, np.maximum(shared, of_level)

    tail = (1 - summary["options"]["level"]) / 2
    margin = -ndtri(tail) * np.sqrt((variance + shared).clip(0))
    lower, upper = expected - margin, expected + margin
    if scope.may_have_no_effects:
        none = own.weight * scope.scale.reported(np.array(scope.model.reporting.threshold))
        lower, upper = np.minimum(lower, none), np.maximum(upper, none)
    return np.array([own.rows, own.claimed, expected, lower, upper])


def _levels(
    sums: TableSums, own: OfTotal, pairs: dict[str, KeyedSums], may_be_fitted: bool
) -> tuple[Floats, Floats]:
    """What its group's level adds to each total, and to its variance.

    A total stays the plain sum of its rows, unless a missed level is more likely than not.
    """
    assert sums.totals.labels is not None
    of_pairs, exposed_pairs = np.zeros((2, 1)), own.exposure**2 - own.exposure_squares
    if "groups" in pairs:  # What a cluster's rows share is no evidence of a level.
        of_pairs = pairs["groups"].at(sums.groups.keys)
        exposed_pairs = exposed_pairs - pairs["totals"].at(sums.totals.keys)[0]
    # A last group without data serves the totals whose own has none.
    groups = OfGroup(*np.pad(sums.groups.sums, [(0, 0), (0, 1)]))
    of_pairs = np.pad(np.broadcast_to(of_pairs, (2, len(sums.groups))), [(0, 0), (0, 1)])
    expected = groups.removed_variance + 1e-300
    calibration = np.average((groups.removed_squares + of_pairs[0]) / expected, weights=groups.rows)
    variance = calibration * groups.removed_variance + 1e-300
    size = (groups.exposure**2 - groups.exposure_squares - of_pairs[1]).clip(0) / variance
    levels = group_levels(groups.removed / np.sqrt(variance), size.clip(max=1e30), may_be_fitted)

    at = positions_in(sums.groups.keys, sums.totals.labels.column(0).to_numpy())
    missed, share, level_variance, share_variance, missed_variance = (each[at] for each in levels)
    exposure = groups.exposure[at]
    direct = own.exposure * groups.removed[at] / np.where(exposure == 0, np.inf, exposure)
    # Part of A was the levels', so rows that were chosen within a group are shrunk further.
    of_levels = np.minimum(missed_variance * groups.reliability.sum() / groups.rows.sum(), 0.9)
    shift = share * direct - of_levels / (1 - of_levels) * (own.removed - direct)
    variance = exposed_pairs.clip(0) * level_variance + share_variance * direct**2
    return np.where(missed > 0.5, shift, 0), variance + np.where(missed > 0.5, 0, shift**2)


def _frame(labels: pa.Table, found: Floats, dtypes: dict[str, Any]) -> pd.DataFrame:
    """In the order of the labels. One that is named like a column of ours gets a prefix."""
    plain = [
        c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in labels.columns
    ]
    frame = to_pandas(pa.table(plain, labels.column_names), dtypes)
    frame.columns = [f"input_{name}" if name in COLUMNS else name for name in frame]
    order = list(frame)
    frame = frame.assign(**dict(zip(COLUMNS, found, strict=True))).astype({"rows": np.int64})
    return frame.sort_values(order, ignore_index=True) if order else frame
