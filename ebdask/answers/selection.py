"""Choose rows to act on, and correct their total for the winner's curse."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ebdask.answers.cutoff import BITS, Cutoff, descending_keys
from ebdask.answers.keyed import Rivals
from ebdask.answers.posteriors import at_threshold
from ebdask.answers.scope import SCORE_AGAIN, Scope, StoredRows
from ebdask.answers.support import is_supported, own_p_values
from ebdask.answers.totals import total
from ebdask.answers.totals.sums import claimed_estimates
from ebdask.base.arrays import Floats, Hashes, Integers, Mask, highest
from ebdask.base.arrow.frames import to_pandas, with_pandas_types
from ebdask.base.errors import InputError, counted
from ebdask.base.summary import RunSummary, RunWarning, voids_the_risk
from ebdask.engine.collections import as_dask_frame
from ebdask.engine.partitions import Partitions, unzip
from ebdask.engine.shuffle import Gathering
from ebdask.io.export import Target
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel
from ebdask.options.results import SelectOptions, TotalOptions

#: The rows that an export holds at once. Each such batch takes a pass over the chosen rows.
EXPORT_ROWS = 500_000
#: The false discovery rate at which `supported` is counted for a `top` selection.
SUPPORT_RATE = 0.05
#: The cost of a row that may not be chosen.
BARRED = 1e30


@dataclass(frozen=True)
class _Ranking:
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
class Selection:
    """The chosen rows, with what they are worth in total."""

    #: How many rows were chosen.
    count: int
    #: The sum of their raw estimates, which selection has biased.
    claimed_total: float
    #: The sum of their posterior means, which it has not.
    corrected_total: float
    #: The expected share of them whose true effect is not beyond the threshold, on their side.
    false_sign_rate: float
    #: The lower end of an interval for the sum of their true effects, at the run's `level`.
    corrected_lower: float
    #: Its upper end.
    corrected_upper: float
    #: How many of them their own estimates would also select, by Benjamini and Hochberg's rule.
    supported: int
    #: The warnings of the run, or of the metric, that they were chosen from.
    warnings: list[RunWarning] = field(repr=False)
    _scope: Scope = field(repr=False)
    #: All the rows that could have been chosen, with those that were marked.
    _rows: Partitions[StoredRows] = field(repr=False)
    _tables: Partitions[pa.Table] = field(repr=False)
    _dtypes: dict[str, Any] = field(repr=False)
    _ranking: _Ranking = field(repr=False)
    _caution: str = field(repr=False)

    @property
    def estimates(self) -> Any:
        """The chosen rows as a Dask DataFrame, in input order."""
        return as_dask_frame(self._tables, self._schema, self._dtypes)

    def to_pandas(self) -> pd.DataFrame:
        """The chosen rows, best first."""
        table = pa.concat_tables(self._tables.collect())
        order = np.argsort(-self._ranking.scores(table), kind="stable")
        return to_pandas(table.take(order), self._dtypes)

    def export(
        self,
        file: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the chosen rows, best first, to one .csv, .xlsx or .parquet file."""
        with_nulls = [name for name, kind in self._dtypes.items() if kind is None]
        schema = with_pandas_types(self._schema, with_nulls)
        target = Target.at(file, overwrite, storage_options)
        target.write(self._best_first(EXPORT_ROWS), schema, self.count)

    def total(
        self, *, by: str | Iterable[str] = (), weight: str | None = None, average: bool = False
    ) -> pd.DataFrame:
        """The total of the chosen rows' true effects, as `Result.total` gives it."""
        options = TotalOptions.parse({"by": by, "weight": weight, "average": average})
        self._scope.warn_unless_trusted()
        return total(self._scope, self._rows, options, self._dtypes)

    @property
    def _schema(self) -> pa.Schema:
        return self._scope.run.schema

    def _heading(self, rows: int) -> str:
        side = {"up": "above", "down": "below", "both": "on either side of"}[
            self._ranking.direction
        ]
        aim = f"for effects {side} {self._ranking.threshold:g}"
        return f"The first {rows} of {self.count:,}, {aim} (see --direction):"

    def _best(self, rows: int) -> pd.DataFrame:
        each = self._tables.map(_highest, self._ranking, rows).collect()
        return to_pandas(_highest(pa.concat_tables(each), self._ranking, rows), self._dtypes)

    def _best_first(self, rows: int) -> Iterator[pa.Table]:
        """So many rows at a time. Only the order of them all is held."""
        scores = self._tables.map(self._ranking.scores).collect()
        starts = np.cumsum([0, *map(len, scores)])
        order = np.argsort(-np.concatenate(scores), kind="stable")
        for first in range(0, len(order), rows):
            best = order[first : first + rows]
            places = np.sort(best)
            parts = np.split(places, np.searchsorted(places, starts[1:-1]))
            own = [part - start for part, start in zip(parts, starts, strict=False)]
            table = pa.concat_tables(self._tables.map_with(_take, own).collect())
            yield table.take(np.searchsorted(places, best))

    def __str__(self) -> str:
        level = self._scope.model.reporting.level
        return (
            f"Selected {counted(self.count, 'row')}, with an expected false sign rate of "
            f"{self.false_sign_rate:.1%}.\nTotal effect: {self.claimed_total:.6g} claimed by "
            f"the raw estimates, {self.corrected_total:.6g} corrected for the winner's curse "
            f"({100 * level:g}% interval: {self.corrected_lower:.4g} to "
            f"{self.corrected_upper:.4g}). Their own estimates support {self.supported:,} of them."
            f"{self._caution}"
        ) + "".join(f"\nWarning [{each['code']}]: {each['message']}" for each in self.warnings)


def select(run: Run, options: SelectOptions, dtypes: dict[str, Any]) -> Selection:
    scope = Scope.of(run, options.metric)
    threshold, fit = scope.working_threshold(options.threshold), run.summary["options"]
    if threshold != scope.model.reporting.threshold:
        scope = at_threshold(scope, threshold)
        fit = fit | {"threshold": options.threshold}
    direction = options.direction or ("up" if scope.sign > 0 else "down")
    ranking, summary = _Ranking(direction, options.top is not None, fit["threshold"]), scope.summary
    ranked, p_values = unzip(
        scope.rows.map(_rank_and_test, ranking, scope.light, scope.name, threshold).keep()
    )
    support = is_supported(p_values, options.false_sign_rate or SUPPORT_RATE)
    tables = scope.rows.map(attrgetter("output"))
    if options.one_per_group:
        ranked = ranked.map_with(_barred_unless, _is_best_of_its_group(scope, ranking).tasks)
    if options.top is None and voids_the_risk(summary["warnings"]):
        ranked = ranked.map_with(_barred_unless, support.tasks)
    masks = _leading_rows(ranked, options)
    chosen = tables.map_with(_where, masks.tasks).keep()
    totals = chosen.reduce(_totals, partial(np.sum, axis=0), ranking)
    count, claimed, corrected, false_signs = totals.tolist()
    rows, lower, upper = scope.rows.map_with(StoredRows.choosing, masks.tasks), 0.0, 0.0
    if count:
        found = total(scope, rows, TotalOptions(), dtypes)
        lower, upper = float(found.lower[0]), float(found.upper[0])
    return Selection(
        count=int(count),
        claimed_total=claimed,
        corrected_total=corrected,
        false_sign_rate=false_signs / max(count, 1),
        corrected_lower=min(lower, corrected),
        corrected_upper=max(upper, corrected),
        supported=sum(masks.map_with(_count_both, support.tasks).collect()),
        warnings=summary["warnings"],
        _scope=scope,
        _rows=rows,
        _tables=chosen,
        _dtypes=dtypes,
        _ranking=ranking,
        _caution=_caution(summary, options, fit),
    )


def _leading_rows(
    ranked: Partitions[tuple[Hashes, Floats]], options: SelectOptions
) -> Partitions[Mask]:
    cutoff = Cutoff()
    for _ in range(64 // BITS):
        histogram = ranked.reduce(_histogram, partial(np.sum, axis=0), cutoff)
        cutoff = cutoff.refined(histogram, partial(_is_allowed, options))
    # Rows tied at the cutoff are taken in input order.
    tied = np.array(ranked.map(_count_ties, cutoff).collect())
    quotas = (cutoff.ties - (np.cumsum(tied) - tied)).clip(0).tolist()
    return ranked.map_with(_is_chosen, quotas, cutoff).keep()


def _is_best_of_its_group(scope: Scope, ranking: _Ranking) -> Partitions[Mask]:
    """By posterior mean."""
    if not scope.model.roles.group:
        raise InputError(
            "Option 'one_per_group' needs a run with 'group', which names the experiment."
        )
    if scope.no_rows.groups(scope.model) is None:
        raise InputError(
            f"This run was stored by an older ebdask, without its groups. {SCORE_AGAIN}"
        )
    rivals = scope.rows.map(_rivals, scope.light, replace(ranking, by_size=True)).keep()
    groups = Gathering.by(rivals.map(attrgetter("group"))).gather(rivals)
    return groups.returned(groups.parts.map(Rivals.marked)).map(attrgetter("is_best"))


def _rivals(rows: StoredRows, model: FittedModel, ranking: _Ranking) -> Rivals:
    groups = rows.groups(model)
    assert groups is not None
    return Rivals(groups, ranking.scores(rows.output), rows.ids(model))


def _caution(summary: RunSummary, options: SelectOptions, fit: dict[str, Any]) -> str:
    if voids_the_risk(summary["warnings"]):
        first = summary["warnings"][0]["code"]
        only = " So only supported rows were chosen." * (options.top is None)
        return f"\nNeither total can be trusted until warning {first!r} is dealt with.{only}"
    has_arms = "control" in summary["rows_by_status"]
    is_rate = (fit.get("successes") or fit.get("events")) and not has_arms
    if options.top is None and is_rate and fit["threshold"] <= 0 and fit["prior"] != "sparse":
        return "\nEvery rate is above 0. Give a 'threshold', such as 1 for expected counts."
    if (scale := fit.get("scale", "identity")) != "identity":
        return (
            f"\nBoth totals add up values transformed back from the {scale} scale, "
            "so neither is a combined effect."
        )
    if has_arms and fit["group"] and not options.one_per_group:
        return (
            "\nBoth totals count every chosen arm, even where an experiment can ship only one. "
            "Option 'one_per_group' takes only the best."
        )
    return ""


def _is_allowed(options: SelectOptions, rows: Floats, false_signs: Floats) -> Floats:
    if options.top is not None:
        return (rows <= options.top) & (false_signs < BARRED)
    return np.asarray(false_signs <= (options.false_sign_rate or 0) * rows)


def _where(table: pa.Table, mask: Mask) -> pa.Table:
    return table.filter(pa.array(mask, pa.bool_()))


def _highest(table: pa.Table, ranking: _Ranking, rows: int) -> pa.Table:
    return table.take(highest(ranking.scores(table), rows))


def _take(table: pa.Table, places: Integers) -> pa.Table:
    return table.take(places)


def _rank_and_test(
    rows: StoredRows, ranking: _Ranking, model: FittedModel, metric: str, threshold: float
) -> tuple[tuple[Hashes, Floats], Floats]:
    """Each row's key and its chance of a false sign; and its own p-value."""
    ranked = descending_keys(ranking.scores(rows.output)), ranking.false_signs(rows.output)
    return ranked, own_p_values(rows, model, metric, threshold, ranking.direction)


def _barred_unless(ranked: tuple[Hashes, Floats], is_allowed: Mask) -> tuple[Hashes, Floats]:
    """The other rows come last, at a cost that no selection can bear."""
    return np.where(is_allowed, ranked[0], ~np.uint64(0)), np.where(is_allowed, ranked[1], BARRED)


def _count_both(first: Mask, second: Mask) -> int:
    return int(np.count_nonzero(first & second))


def _histogram(ranked: tuple[Hashes, Floats], cutoff: Cutoff) -> Floats:
    return cutoff.histogram(*ranked)


def _count_ties(ranked: tuple[Hashes, Floats], cutoff: Cutoff) -> int:
    return int(np.count_nonzero(ranked[0] == cutoff.prefix))


def _is_chosen(ranked: tuple[Hashes, Floats], quota: int, cutoff: Cutoff) -> Mask:
    keys, _ = ranked
    is_tied = keys == cutoff.prefix
    return np.asarray((keys < cutoff.prefix) | (is_tied & (np.cumsum(is_tied) <= quota)))


def _totals(table: pa.Table, ranking: _Ranking) -> Floats:
    claimed, mean = claimed_estimates(table), table["posterior_mean"].to_numpy()
    return np.array([len(table), claimed.sum(), mean.sum(), ranking.false_signs(table).sum()])
