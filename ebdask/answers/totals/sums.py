"""One partition's share of some totals, and of what their intervals need."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.answers.keyed import KeyedSums, cluster_sums
from ebdask.answers.scope import StoredRows
from ebdask.answers.totals.grouping import Grouping
from ebdask.answers.totals.prior_error import PriorScores, Span, sensitivities
from ebdask.base.arrays import Additive, Floats, Hashes, distinct, take_rows
from ebdask.model.fitted import FittedModel
from ebdask.model.numerics.outliers import GROSS
from ebdask.model.rebuild import Moments

#: Each stored loading on a posterior error that some rows share, and the stored key of those rows.
SHARED_ERRORS = {"loading": "experiment", "unit_loading": "unit"}


class OfTotal(NamedTuple):
    """Sums over a total's rows. All but the first are weighted."""

    rows: Floats
    weight: Floats
    claimed: Floats
    expected: Floats
    #: The posterior variances, less the part of each that is the shock of an unseen period.
    variance: Floats
    shock: Floats
    #: As in `OfGroup`.
    removed: Floats
    exposure: Floats
    exposure_squares: Floats


class OfGroup(NamedTuple):
    """Sums over a group's noisy rows, chosen or not. `levels.py` explains D and κ."""

    rows: Floats
    #: Σ A/(A + σ²): what the rows say of a level.
    information: Floats
    #: D; the squares of its terms; and about what the prior expects of those.
    removed: Floats
    removed_squares: Floats
    removed_variance: Floats
    #: κ, and the squares of its terms.
    exposure: Floats
    exposure_squares: Floats


@dataclass(frozen=True)
class TableSums(Additive):
    scores: PriorScores
    #: `OfTotal`, and then the sensitivities. The labels are the group's key, and then `by`.
    totals: KeyedSums
    groups: KeyedSums

    @property
    def of_totals(self) -> OfTotal:
        return OfTotal(*self.totals.sums[: len(OfTotal._fields)])

    @property
    def sensitivities(self) -> Floats:
        return self.totals.sums[len(OfTotal._fields) :]


#: By name, the sums within clusters whose cross products are wanted.
Clustered = dict[str, KeyedSums]
PartitionSums = tuple[TableSums, Clustered]


def partition_sums(
    stored: StoredRows, grouping: Grouping, model: FittedModel, metric: str, span: Span
) -> PartitionSums:
    table, rows, passes = stored.output, stored.moments(model), grouping.passes(stored.output)
    is_chosen, clusters = stored.is_chosen & passes, stored.clusters(model)
    weight, (keys, group) = grouping.weights(table, is_chosen), grouping.keys(table, passes)
    labels = pa.Table.from_arrays([group, *(table[n] for n in grouping.by)], ["", *grouping.by])

    at = slice(None) if is_chosen.all() else np.flatnonzero(is_chosen)
    chosen, own, own_weight, own_keys = stored.take(at), rows.take(at), weight[at], keys[at]
    totals = _of_totals(chosen, own, own_weight, own_keys, take_rows(labels, at), span)
    clustered = _shared_errors(chosen, own, own_weight, own_keys)
    if not model.roles.has_arms and (groups := chosen.groups(model)) is not None:
        clustered["error parts"] = cluster_sums(groups, own_keys, _error_parts(own, own_weight))

    noisy = slice(None) if rows.is_noisy.all() else np.flatnonzero(rows.is_noisy)
    # A weight that may follow the estimates would bias the group's level, so it is not used there.
    terms = _of_groups(rows.take(noisy), weight[noisy] ** grouping.weight_is_fixed)
    if clusters is not None:
        clustered["totals"] = cluster_sums(clusters[at], own_keys, [_exposure(own, own_weight)])
        values = [terms.removed, terms.exposure]
        clustered["groups"] = cluster_sums(clusters[noisy], group[noisy], values)
        if model.roles.units or not model.roles.has_arms:  # For arms, the run has a design effect.
            clustered["residuals"] = _residuals(rows.take(noisy), clusters[noisy])
    scores = PriorScores.of(rows, span, model.metrics[metric].noise)
    return TableSums(scores, totals, KeyedSums.of(group[noisy], terms)), clustered


def claimed_estimates(table: pa.Table) -> Floats:
    """A row without data or with a withheld count claims nothing, so its posterior mean counts."""
    estimate, mean = (table[name].to_numpy() for name in ("estimate", "posterior_mean"))
    has_no_data = pc.equal(table["status"], "prior_only").to_numpy() | np.isnan(estimate)
    return np.where(has_no_data, mean, estimate)


def _of_totals(
    stored: StoredRows, rows: Moments, weight: Floats, keys: Hashes, labels: pa.Table, span: Span
) -> KeyedSums:
    error, loading = weight * rows.slope * rows.sd, stored.stored("shock_loading")
    shock, exposure = error * (0 if loading is None else loading), _exposure(rows, weight)
    terms = OfTotal(
        rows=np.ones(len(rows)),
        weight=weight,
        claimed=weight * claimed_estimates(stored.output),
        expected=weight * rows.expected,
        variance=error**2 - shock**2,
        shock=shock,
        removed=_removed(rows, weight),
        exposure=exposure,
        exposure_squares=exposure**2,
    )
    keys, code = distinct(keys)
    totals = KeyedSums.coded(keys, code, terms, labels)
    return replace(
        totals, sums=np.vstack([totals.sums, sensitivities(rows, weight, code, len(keys), span)])
    )


def _of_groups(rows: Moments, weight: Floats) -> OfGroup:
    removed, exposure = _removed(rows, weight), _exposure(rows, weight)
    variance = (weight * rows.prior_slope) ** 2 * rows.noise_variance * rows.shrinkage
    return OfGroup(
        rows=np.ones(len(rows)),
        information=exposure**2 / (variance + 1e-300),
        removed=removed,
        removed_squares=removed**2,
        removed_variance=variance,
        exposure=exposure,
        exposure_squares=exposure**2,
    )


def _removed(rows: Moments, weight: Floats) -> Floats:
    return np.where(rows.is_noisy, weight * rows.prior_slope * (rows.estimate - rows.mean), 0)


def _exposure(rows: Moments, weight: Floats) -> Floats:
    """Each row's part of κ: B·√A. If Â is 0, the posterior variance stands in for B·A."""
    variance = np.maximum(rows.shrinkage * rows.prior_variance, rows.sd**2)
    return np.asarray(weight * rows.prior_slope * np.sqrt(rows.shrinkage * variance))


def _shared_errors(stored: StoredRows, rows: Moments, weight: Floats, keys: Hashes) -> Clustered:
    error, found = weight * rows.slope * rows.sd, {}
    for name, key in SHARED_ERRORS.items():
        loading, shared = stored.stored(name), stored.stored(key)
        if loading is not None and shared is not None:
            found[name] = cluster_sums(shared, keys, [error * loading])
    return found


def _residuals(rows: Moments, clusters: Hashes) -> KeyedSums:
    """For `SharedResiduals`, in the order of its fields."""
    total = rows.prior_variance + rows.noise_variance
    residual = (rows.estimate - rows.prior_mean) / np.sqrt(total)
    is_usual = np.abs(residual) < GROSS
    effect, noise = np.sqrt(np.array([rows.prior_variance, rows.noise_variance]) / total)
    values = [1, residual, residual * effect, residual * noise, effect**2, noise**2, effect * noise]
    return cluster_sums(clusters, 0 * clusters, [is_usual * 1.0 * each for each in values])


def _error_parts(rows: Moments, weight: Floats) -> list[Floats]:
    """The sds of the two parts of a posterior error: B·(μ − m), and (1 − B) times the noise."""
    of_noise = np.where(rows.is_noisy, (1 - rows.shrinkage) * np.sqrt(rows.noise_variance), 0)
    of_effect = rows.shrinkage * np.sqrt(rows.prior_variance)
    return [weight * rows.slope * of_effect, weight * rows.slope * of_noise]
