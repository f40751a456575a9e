"""Rank a metric's rows, and mark those that a selection takes."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
import pyarrow as pa

from ebdask.answers.cutoff import BITS, Cutoff, descending_keys
from ebdask.answers.keyed import Rivals
from ebdask.answers.posteriors import with_posteriors
from ebdask.answers.scope import WITHOUT_GROUPS, Scope, StoredRows
from ebdask.answers.support import own_p_values
from ebdask.base.arrays import Columns, Floats, Hashes, Mask
from ebdask.base.errors import InputError
from ebdask.engine.partitions import Partitions
from ebdask.engine.shuffle import Gathering
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.posterior.columns import probability_columns
from ebdask.options.results import SelectOptions

#: The cost of a row that may not be chosen.
BARRED = 1e30
#: The output's columns that depend on the threshold.
PROBABILITIES = "prob_above", "lfsr", "prob_below"


@dataclass(frozen=True)
class Ranking:
    direction: str
    #: Whether by the size of the effect, or else by how sure its sign is.
    by_size: bool
    threshold: float

    def false_signs(self, table: pa.Table) -> Floats:
        """Each row's chance that its effect is not beyond the threshold, on its side."""
        above, lesser = (table[name].to_numpy() for name in ("prob_above", "lfsr"))
        if self.direction == "up":
            return np.asarray(1 - above)
        # The lesser side includes any mass at the threshold itself.
        return np.asarray(np.maximum(above, lesser) if self.direction == "down" else lesser)

    def scores(self, table: pa.Table) -> Floats:
        """The highest come first."""
        if not self.by_size:
            is_up = self.direction == "up"
            return np.asarray(table["prob_above"].to_numpy() if is_up else -self.false_signs(table))
        mean = table["posterior_mean"].to_numpy()
        if self.direction == "both":
            return np.asarray(np.abs(mean - self.threshold))
        return np.asarray(mean if self.direction == "up" else -mean)


@dataclass(frozen=True)
class Ranked(Columns):
    keys: Hashes
    false_signs: Floats
    #: From each row's own estimate.
    p_values: Floats
    #: The `PROBABILITIES`, if the threshold is not the run's.
    probabilities: list[Floats]

    def barred_unless(self, is_allowed: Mask) -> "Ranked":
        """The other rows come last, at a cost that no selection can bear."""
        keys = np.where(is_allowed, self.keys, ~np.uint64(0))
        return replace(self, keys=keys, false_signs=np.where(is_allowed, self.false_signs, BARRED))


def ranked_rows(scope: Scope, ranking: Ranking, threshold: float) -> Partitions[Ranked]:
    """The scope's rows, kept. `threshold` is the ranking's, on the working scale."""
    about = ranking, scope.light, scope.name, threshold
    if threshold == scope.model.reporting.threshold:
        return scope.rows.map(_ranked, [], *about).keep()
    return with_posteriors(scope, [scope.name], _ranked_anew, scope.metric_column, *about).keep()


def with_probabilities(rows: StoredRows, probabilities: list[Floats]) -> StoredRows:
    """Runs of formats 1 and 2 have no `prob_below` to replace."""
    table = rows.output
    for name, values in zip(PROBABILITIES, probabilities, strict=False):
        if name in table.column_names:
            table = table.set_column(table.column_names.index(name), name, pa.array(values))
    return replace(rows, output=table)


def leading_rows(ranked: Partitions[Ranked], options: SelectOptions) -> Partitions[Mask]:
    cutoff = Cutoff()
    for _ in range(64 // BITS):
        histogram = ranked.reduce(_histogram, partial(np.sum, axis=0), cutoff)
        cutoff = cutoff.refined(histogram, partial(_is_allowed, options))
    # Rows tied at the cutoff are taken in input order.
    tied = np.array(ranked.map(_count_ties, cutoff).collect())
    quotas = (cutoff.ties - (np.cumsum(tied) - tied)).clip(0).tolist()
    return ranked.map_with(_is_chosen, quotas, cutoff)


def is_best_of_its_group(scope: Scope, ranking: Ranking) -> Partitions[Mask]:
    """By posterior mean."""
    if not scope.model.roles.group:
        raise InputError(
            "Option 'one_per_group' needs a run with 'group', which names the experiment."
        )
    if scope.no_rows.groups(scope.model) is None:
        raise InputError(WITHOUT_GROUPS)
    rivals = scope.rows.map(_rivals, scope.light, replace(ranking, by_size=True)).keep()
    groups = Gathering.by(rivals.map(attrgetter("group"))).gather(rivals)
    return groups.returned(groups.parts.map(Rivals.marked)).map(attrgetter("is_best")).keep()


def _rivals(rows: StoredRows, model: FittedModel, ranking: Ranking) -> Rivals:
    groups = rows.groups(model)
    assert groups is not None
    return Rivals(groups, ranking.scores(rows.output), rows.ids(model))


def _ranked(
    rows: StoredRows,
    probabilities: list[Floats],
    ranking: Ranking,
    model: FittedModel,
    metric: str,
    threshold: float,
) -> Ranked:
    table = with_probabilities(rows, probabilities).output
    p_values = own_p_values(rows, model, metric, threshold, ranking.direction)
    return Ranked(
        descending_keys(ranking.scores(table)), ranking.false_signs(table), p_values, probabilities
    )


def _ranked_anew(
    rows: StoredRows,
    chunk: ObservedChunk,
    rebuilt: FittedModel,
    metric_column: str | None,
    ranking: Ranking,
    model: FittedModel,
    metric: str,
    threshold: float,
) -> Ranked:
    found = np.empty((len(PROBABILITIES), len(rows)))
    for _, positions, posterior in rebuilt.posteriors(chunk, [metric]):
        columns = probability_columns(posterior.sides(threshold, model.reporting.threshold))
        found[:, positions] = [columns[name] for name in PROBABILITIES]
    rows = rows.of_metric(metric_column, metric)
    return _ranked(rows, [each[rows.position] for each in found], ranking, model, metric, threshold)


def _is_allowed(options: SelectOptions, rows: Floats, false_signs: Floats) -> Floats:
    if options.top is not None:
        return (rows <= options.top) & (false_signs < BARRED / 2)
    return np.asarray(false_signs <= (options.false_sign_rate or 0) * rows)


def _histogram(ranked: Ranked, cutoff: Cutoff) -> Floats:
    return cutoff.histogram(ranked.keys, ranked.false_signs)


def _count_ties(ranked: Ranked, cutoff: Cutoff) -> int:
    return int(np.count_nonzero(ranked.keys == cutoff.prefix))


def _is_chosen(ranked: Ranked, quota: int, cutoff: Cutoff) -> Mask:
    is_chosen = ranked.keys < cutoff.prefix
    is_chosen[np.flatnonzero(ranked.keys == cutoff.prefix)[:quota]] = True
    return np.asarray(is_chosen)
