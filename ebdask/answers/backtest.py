"""A run's claims against later estimates of the same rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebdask.answers.keyed import KeyedRows, matched
from ebdask.answers.scope import Scope, StoredRows, log, stored_rows
from ebdask.base.arrays import Floats, Hashes, Integers, positions_by_code
from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine, job_engine
from ebdask.engine.partitions import Partitions
from ebdask.io.read import Input
from ebdask.model.fitted import FittedModel
from ebdask.model.hashing import mix
from ebdask.model.noise.protocol import PRIOR_ONLY, Noise
from ebdask.model.noise.scales import SCALES, relative_slope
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
Route = Callable[[Hashes, Integers], KeyedRows]


@dataclass(frozen=True)
class Later(KeyedRows):
    """On the working scale."""

    estimate: Floats
    dispersion: Floats


@dataclass(frozen=True)
class Claims(Later):
    mean: Floats
    sd: Floats
    #: How far the interval reaches on each side.
    below: Floats
    above: Floats
    #: The estimate and the posterior mean as the output has them, if that is on another scale.
    reported: Floats | None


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
    names = [scope.name for scope in scopes]
    counts = np.array(
        [-(-scope.summary["rows"] // BUCKET_ROWS) or 1 for scope in scopes], np.uint32
    )
    buckets = max(len(run.tables), int(counts.max()))
    route = partial(_route, counts=counts, buckets=buckets)
    with job_engine() as engine:
        chunks, options = _opened(later, scopes[0], readings, engine)
        first = stored_rows(run).map(_claims, model, names, scopes[0].metric_column, route)
        second = chunks.map(_later, model, names, options.bad_rows, route)
        about = model, names, scopes[0].sign, is_cumulative
        parts = matched(first, second, buckets, _compare, *about).collect()
    sums = np.zeros((len(names), len(Sums._fields))) + sum(p for p in parts if p is not None)
    frame = pd.DataFrame(map(_row, map(Sums._make, sums.tolist()), scopes))
    if model.roles.metric is not None:
        frame.insert(0, "metric", names)
    if not frame.rows.any():
        needs = ", and a running total whose variance has fallen" * is_cumulative
        log.warning(
            "No rows were compared. Each needs one id, spelled alike, and an estimate in "
            "each table%s.",
            needs,
        )
    elif (frame.raw_error < 0).any():
        log.warning(
            "The later estimates are closer to the run's than independent ones could be. "
            "For running totals, set 'cumulative'."
        )
    return frame


def _opened(
    later: Input, scope: Scope, readings: Sequence[ReadOptions], engine: Engine
) -> tuple[Partitions[ParsedChunk], ReadOptions]:
    """Only its keys, estimates and noise. Its rows were not selected, even if the run's were."""
    roles, summary = scope.model.roles, scope.run.summary
    plain = {
        name: v for name, v in roles.noise_parameters.items() if not name.startswith("selected")
    }
    bare = replace(roles, covariates=(), levels=(), expansions=(), keep=(), units=None)
    bare = replace(bare, keeps_frame=False, noise_parameters=plain)
    source, roles, options = open_to_score(
        later, bare, readings, summary["options"].get("latest"), engine
    )
    if missing := [name for name in roles.measured if name not in source.schema.names]:
        raise InputError(f"The later table needs the run's columns, and has no {missing[0]!r}.")
    if not roles.id:
        if source.rows != summary["rows"]:
            raise InputError(
                "The run has no 'id' to find its rows by in the later table. Fit with one."
            )
        log.warning("The run has no 'id', so the later table's rows are taken to be in its order.")
    chunks = source.chunks.map(parse_chunk, roles, {})
    return with_lifts(chunks.keep(), roles)[0] if roles.has_arms else chunks, options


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


def _route(ids: Hashes, metric: Integers, counts: Integers, buckets: int) -> KeyedRows:
    """`counts` has each metric's number of buckets. Rows whose metric is −1 go nowhere."""
    keys = mix(ids + metric.astype(np.uint64))
    own = (keys >> np.uint64(32)).astype(np.uint32) % counts[metric]
    bucket = (counts.cumsum(dtype=np.uint32)[metric] + own) % np.uint32(buckets)
    return KeyedRows(
        keys, np.where(metric < 0, -1, bucket.astype(np.int32)), metric.astype(np.int16)
    )


def _claims(
    stored: StoredRows, model: FittedModel, names: Sequence[str], column: str | None, route: Route
) -> Claims:
    rows, table, scale = stored.moments(model), stored.output, model.roles.working_scale
    estimate, mean, lower, upper = (
        table[n].to_numpy() for n in ("estimate", "posterior_mean", "lower", "upper")
    )
    metric = np.where(rows.has_data & ~np.isnan(estimate), stored.places(column, names), -1)
    dispersion = rows.noise_variance.copy()
    for place, at in positions_by_code(metric):
        dispersion[at] /= model.metrics[names[place]].noise.variance_function(rows.prior_mean[at])
    widths = rows.mean - scale.working(lower), scale.working(upper) - rows.mean
    reported = None if scale is SCALES["identity"] else np.array([estimate, mean])
    to = route(stored.ids(model), metric)
    return Claims(
        to.keys,
        to.bucket,
        to.metric,
        rows.estimate,
        dispersion,
        rows.mean,
        rows.sd,
        *widths,
        reported,
    )


def _later(
    chunk: ParsedChunk, model: FittedModel, names: Sequence[str], bad_rows: str, route: Route
) -> Later:
    refuse_bad_rows((problem for problem in chunk.problems if not problem.oddity), bad_rows)
    rows, places = chunk.rows, {name: place for place, name in enumerate(names)}
    metric, dispersion = np.full(len(rows), -1), np.zeros(len(rows))
    for name, positions, _ in chunk.by_metric():
        if name in places:
            own, some = model.metrics[name], rows.take(positions)
            some = replace(some, dispersion=own.encoder.noise.dispersion(some))
            some = own.noise.corrected(some, some.estimate)
            is_known = ~(own.noise.is_withheld(some) | own.fillers.with_value(some))
            metric[positions] = np.where((some.status != PRIOR_ONLY) & is_known, places[name], -1)
            dispersion[positions] = some.dispersion
    to = route(rows.id_key, metric)
    return Later(to.keys, to.bucket, to.metric, rows.estimate, dispersion)


def _compare(
    claims: Claims,
    later: Later,
    model: FittedModel,
    names: Sequence[str],
    sign: int,
    is_cumulative: bool,
) -> Floats:
    if is_cumulative:
        claims, later = _without_the_old_data(claims, later)
    sums = np.zeros((len(names), len(Sums._fields)))
    for place, at in positions_by_code(claims.metric):
        own = (claims, later) if len(at) == len(claims) else (claims.take(at), later.take(at))
        sums[place] = _sums(*own, model, model.metrics[names[place]].noise, sign)
    return sums


def _sums(claims: Claims, later: Later, model: FittedModel, noise: Noise, sign: int) -> Sums:
    # The first variance is unbiased. The second does not follow the later estimate's own luck.
    variance, expected = (
        later.dispersion * noise.variance_function(at) for at in (later.estimate, claims.mean)
    )
    slope = relative_slope(claims.mean) ** 2 if model.roles.is_relative else 1
    miss, critical = later.estimate - claims.mean, ndtri((1 + model.reporting.level) / 2)
    width = np.where(miss < 0, claims.below, claims.above)

    claimed, corrected = (
        (claims.estimate, claims.mean) if claims.reported is None else claims.reported
    )
    top = np.argpartition(-sign * corrected, (count := -(-len(claims) // 10)) - 1)[:count]
    # Noise biases an estimate that is transformed back, and that bias is taken off.
    scale, sd = model.roles.working_scale, np.sqrt(variance[top].clip(0))
    unbiased = (
        2 * scale.reported(later.estimate[top]) - scale.reported_moments(later.estimate[top], sd)[0]
    )
    return Sums(
        rows=len(claims),
        raw_error=np.sum(slope * ((later.estimate - claims.estimate) ** 2 - variance)),
        error=np.sum(slope * (miss**2 - variance)),
        posterior_variance=np.sum(slope * claims.sd**2),
        covered=np.sum(miss**2 <= width**2 + critical**2 * expected),
        top_claimed=claimed[top].sum(),
        top_corrected=corrected[top].sum(),
        top_later=unbiased.sum(),
    )


def _without_the_old_data(claims: Claims, later: Later) -> tuple[Claims, Later]:
    """A running total is f·(the old estimate) + (1 − f)·(a new one). f is the variances' ratio."""
    has_news = later.dispersion < MOST_OLD_SHARE * claims.dispersion
    claims, later = claims.where(has_news), later.where(has_news)
    old = later.dispersion / claims.dispersion
    estimate = (later.estimate - old * claims.estimate) / (1 - old)
    return claims, replace(later, estimate=estimate, dispersion=later.dispersion / (1 - old))
