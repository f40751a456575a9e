"""A run's claims against later estimates of the same rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebdask.answers.keyed import KeyedRows, matched
from ebdask.answers.scope import Scope, StoredRows, stored_rows
from ebdask.base.arrays import Floats, Hashes, Integers, positions_by_code
from ebdask.base.errors import InputError
from ebdask.engine.executor import job_engine
from ebdask.io.read import Input
from ebdask.model.fitted import FittedModel
from ebdask.model.hashing import combine, mix
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.noise.scales import relative_slope
from ebdask.model.prepare.chunks import ParsedChunk, parse_chunk
from ebdask.model.prepare.parsing import refuse_bad_rows
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.open import open_to_score
from ebdask.pipeline.scan import with_lifts

#: A metric with more rows is dealt into buckets at random, each of which takes its own top tenth.
BUCKET_ROWS = 500_000
#: A running total whose variance is above this share of the run's has too little that is new.
MOST_OLD_SHARE = 0.9
#: With this share of its rows matched, a run's stated risk is taken to be about those rows.
NEARLY_ALL = 0.95
Route = Callable[[Hashes, Integers, list[Floats]], KeyedRows]


class Sums(NamedTuple):
    """Over one metric's matched rows. Errors are net of the later estimates' own noise."""

    rows: float
    raw_error: float
    error: float
    posterior_variance: float
    covered: float
    top_claimed: float
    top_corrected: float
    top_later: float


def backtest(
    scopes: Sequence[Scope], later: Input, readings: Sequence[ReadOptions], is_cumulative: bool
) -> pd.DataFrame:
    """The scopes are of one run."""
    run, model = scopes[0].run, scopes[0].light
    counts = np.array([-(-scope.summary["rows"] // BUCKET_ROWS) or 1 for scope in scopes])
    buckets = max(len(run.tables), int(counts.max()))
    names = [scope.name for scope in scopes]
    route = partial(_route, counts=counts, buckets=buckets)
    with job_engine() as engine:
        # Only the keys, the estimates and their noise are read.
        bare = replace(
            model.roles,
            covariates=(),
            levels=(),
            expansions=(),
            keep=(),
            keeps_frame=False,
            units=None,
        )
        latest = run.summary["options"].get("latest")
        source, roles, options = open_to_score(later, bare, readings, latest, engine)
        if missing := [name for name in roles.measured if name not in source.schema.names]:
            raise InputError(f"The later table needs the run's columns, and has no {missing[0]!r}.")
        chunks = source.chunks.map(parse_chunk, roles, {})
        if roles.has_arms:
            chunks, _ = with_lifts(chunks.keep(), roles)
        first = stored_rows(run).map(_of_the_run, model, names, scopes[0].metric_column, route)
        second = chunks.map(_of_the_later, model, names, options.bad_rows, route)
        about = model, len(names), scopes[0].sign, is_cumulative
        parts = matched(first, second, buckets, _compare, *about).collect()
    sums = sum(
        (part for part in parts if part is not None), np.zeros((len(names), len(Sums._fields)))
    )
    rows = [_row(Sums(*each), scope) for each, scope in zip(sums.tolist(), scopes, strict=True)]
    frame = pd.DataFrame(rows)
    if model.roles.metric is not None:
        frame.insert(0, "metric", names)
    return frame


def _row(sums: Sums, scope: Scope) -> dict[str, float]:
    """The stated error is the run's own, if it has one and is about these very rows."""
    count, by_status = sums.rows or np.nan, scope.summary["rows_by_status"]
    stated = scope.summary["risk"]["shrunk"]["value"]
    if (
        stated is None
        or stated < 0
        or sums.rows < NEARLY_ALL * (by_status["ok"] + by_status["exact"])
    ):
        stated = sums.posterior_variance / count
    return {
        "rows": int(sums.rows),
        "raw_error": sums.raw_error / count,
        "error": sums.error / count,
        "stated_error": stated if sums.rows else np.nan,
        "coverage": sums.covered / count,
        "top_claimed": sums.top_claimed,
        "top_corrected": sums.top_corrected,
        "top_later": sums.top_later,
    }


def _route(
    ids: Hashes, metric: Integers, values: list[Floats], counts: Integers, buckets: int
) -> KeyedRows:
    """Rows whose metric is −1 are left out."""
    keys = combine([mix(ids), metric.astype(np.uint64)])
    own = (mix(keys) >> np.uint64(32)).astype(np.int64) % counts[metric]
    bucket = ((counts.cumsum()[metric] + own) % buckets).astype(np.int32)
    return KeyedRows(keys, bucket, metric, values).where(metric >= 0)


def _of_the_run(
    stored: StoredRows, model: FittedModel, names: Sequence[str], column: str | None, route: Route
) -> KeyedRows:
    rows, table = stored.moments(model), stored.output
    metric = np.where(
        rows.has_data & table["estimate"].is_valid().to_numpy(), stored.places(column, names), -1
    )
    lower, upper = (
        model.roles.working_scale.working(table[n].to_numpy()) for n in ("lower", "upper")
    )
    # Counts are compared by their dispersions, since their variances follow the rates.
    factor = next(iter(model.metrics.values())).noise.variance_function(rows.prior_mean)
    spreads = rows.noise_variance / factor, rows.sd, rows.mean - lower, upper - rows.mean
    values = [
        rows.estimate,
        rows.mean,
        table["estimate"].to_numpy(),
        table["posterior_mean"].to_numpy(),
        *spreads,
    ]
    return route(stored.ids(model), metric.astype(np.int16), values)


def _of_the_later(
    chunk: ParsedChunk, model: FittedModel, names: Sequence[str], bad_rows: str, route: Route
) -> KeyedRows:
    refuse_bad_rows((problem for problem in chunk.problems if not problem.oddity), bad_rows)
    rows, places = chunk.rows, {name: place for place, name in enumerate(names)}
    metric, dispersion = np.full(len(rows), -1, np.int16), np.zeros(len(rows))
    for name, positions, _ in chunk.by_metric():
        if name in places:
            own, some = model.metrics[name], rows.take(positions)
            some = replace(some, dispersion=own.encoder.noise.dispersion(some))
            some = own.noise.corrected(some, some.estimate)
            is_usable = (
                (some.status != PRIOR_ONLY)
                & ~own.noise.is_withheld(some)
                & ~own.fillers.with_value(some)
            )
            metric[positions] = np.where(is_usable, places[name], -1)
            dispersion[positions] = some.dispersion
    return route(rows.id_key, metric, [rows.estimate, dispersion])


def _compare(
    first: KeyedRows,
    second: KeyedRows,
    model: FittedModel,
    metrics: int,
    sign: int,
    is_cumulative: bool,
) -> Floats:
    if is_cumulative:
        first, second = _without_the_old_data(first, second)
    estimate, mean, claimed, corrected, _, sd, below, above = first.values
    (later, dispersion), scale = second.values, model.roles.working_scale
    noise = next(iter(model.metrics.values())).noise
    # The first is unbiased. The second does not follow the later estimate's own luck.
    variance, expected = (dispersion * noise.variance_function(at) for at in (later, mean))
    slope = relative_slope(mean) ** 2 if model.roles.is_relative else 1
    width = np.where(later < mean, below, above)
    is_covered = (later - mean) ** 2 <= width**2 + ndtri(
        (1 - model.reporting.level) / 2
    ) ** 2 * expected
    errors = [slope * ((at - later) ** 2 - variance) for at in (estimate, mean)]
    # Less the bias that noise gives an estimate when it is transformed back.
    unbiased = (
        2 * scale.reported(later) - scale.reported_moments(later, np.sqrt(variance.clip(0)))[0]
    )
    is_top = np.zeros(len(first), bool)
    for _, own in positions_by_code(first.metric):
        top = -(-len(own) // 10)
        is_top[own[np.argpartition(-sign * corrected[own], top - 1)[:top]]] = True
    terms = [np.ones(len(first)), *errors, slope * sd**2, is_covered]
    terms += [np.where(is_top, each, 0) for each in (claimed, corrected, unbiased)]
    return np.array([np.bincount(first.metric, each, metrics) for each in terms]).T


def _without_the_old_data(first: KeyedRows, second: KeyedRows) -> tuple[KeyedRows, KeyedRows]:
    """A running total is f·(the old estimate) + (1 − f)·(a new one). f is the variances' ratio."""
    has_news = second.values[1] < MOST_OLD_SHARE * first.values[4]
    first, second = first.where(has_news), second.where(has_news)
    (total, dispersion), old = second.values, second.values[1] / first.values[4]
    return first, replace(
        second, values=[(total - old * first.values[0]) / (1 - old), dispersion / (1 - old)]
    )
