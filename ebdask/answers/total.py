"""An interval for the true total of a run's chosen rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri

from ebdask.answers.total_error import BANDS, Posteriors, TotalSums
from ebdask.base.arrays import Floats, Hashes, Mask, distinct
from ebdask.engine.partitions import Partitions
from ebdask.engine.shuffle import by_bucket, shuffle
from ebdask.io.store.run import Run
from ebdask.model.noise.protocol import Noise
from ebdask.model.noise.scales import SCALES
from ebdask.model.posterior.columns import EFFECT_COLUMNS

#: Each stored loading on a shared error, and the key of the rows that share it. None is all rows.
SHARED_ERRORS = {"loading": "experiment", "unit_loading": "unit", "shock_loading": None}


def total_interval(run: Run, chosen: Partitions[Mask]) -> tuple[float, float]:
    options, tables = run.summary["options"], run.tables
    scale = options.get("scale", "identity")
    ends = np.concatenate(tables.map(_extreme_means).collect())
    low, high = SCALES[scale].working(np.array([ends.min(), ends.max()]))
    edges = np.linspace(low, high, BANDS + 1)[1:-1]
    metric = next(iter(run.summary.get("metrics", [""])))
    noise = run.load_model(with_learners=False).metrics[metric].noise
    each = tables.map_with(_sums, chosen.tasks, scale, edges, noise)
    [sums] = each.merged(TotalSums.merge).collect()
    is_normal = run.summary["prior"]["name"] == "normal"
    variance = sums.variance + sums.shared_variance(is_normal, run.exhibits.get("design_effect", 1))
    for loading, key in SHARED_ERRORS.items():
        if run.further is not None and loading in run.further_names:
            sds = tables.map_with(_chosen_sds, chosen.tasks)
            errors = run.further.map_with(_shared_errors, sds.tasks, loading, key, len(tables))
            variance += sum(shuffle(errors, len(tables)).map(_covariances).collect())
    margin = float(ndtri((1 + options["level"]) / 2) * np.sqrt(variance))
    return sums.expected - margin, sums.expected + margin


def _extreme_means(table: pa.Table) -> Floats:
    means = table["prior_mean"].to_numpy()
    return np.array([means.min(), means.max()] if len(means) else [])


def _sums(table: pa.Table, is_chosen: Mask, scale: str, edges: Floats, noise: Noise) -> TotalSums:
    columns = {name: table[name].to_numpy() for name in Posteriors._fields}
    for name in columns.keys() & set(EFFECT_COLUMNS):
        columns[name] = SCALES[scale].working(columns[name])
    rows = Posteriors(**columns).with_implied_estimates()
    is_noisy = pc.equal(table["status"], "ok").to_numpy()
    return TotalSums.of(rows.where(is_noisy), rows.where(is_chosen), SCALES[scale], edges, noise)


def _chosen_sds(table: pa.Table, is_chosen: Mask) -> Floats:
    return np.asarray(table["posterior_sd"].to_numpy() * is_chosen)


def _shared_errors(
    shared: pa.Table, sds: Floats, loading: str, key: str | None, buckets: int
) -> dict[int, tuple[Hashes, Floats]]:
    errors = shared[loading].to_numpy() * sds
    keys = np.zeros(len(errors), np.uint64) if key is None else shared[key].to_numpy()
    keys, errors = keys[errors > 0], errors[errors > 0]
    return {to: (keys[rows], errors[rows]) for to, rows in by_bucket(keys, buckets)}


def _covariances(pieces: dict[int, tuple[Hashes, Floats]]) -> float:
    """Between all pairs of chosen rows with one key."""
    if not pieces:
        return 0.0
    keys, errors = map(np.concatenate, zip(*pieces.values(), strict=True))
    return float(np.sum(np.bincount(distinct(keys)[1], errors) ** 2) - errors @ errors)
