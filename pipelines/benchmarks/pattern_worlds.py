"""Effects whose pattern across metrics differs from id to id, with their exact posterior means."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

from pipelines import tasks
from pipelines.benchmarks.experiment_worlds import equicorrelated

OPTIONS = {"id": "id", "metric": "metric", "estimate": "z", "se": "se", "noise_correlation": 0}


def _among(*metrics: int, correlation: float = 1.0) -> np.ndarray:
    is_active = np.isin(np.arange(5), metrics)
    return equicorrelated(5, correlation) * np.outer(is_active, is_active)


NULL, EQUAL, INDEPENDENT = _among(), _among(*range(5)), np.eye(5)
#: Each pattern's weight and covariance.
WORLDS = {
    "mixed": [(0.4, NULL), (0.2, 4 * EQUAL), (0.2, 4 * INDEPENDENT), (0.2, 9 * _among(0))],
    "block": [(0.5, NULL), (0.25, 6 * _among(0, 1)), (0.25, 6 * _among(2, 3, 4, correlation=0.9))],
    "correlated": [(1.0, equicorrelated(5, 0.8))],
    "correlated, half null": [(0.5, NULL), (0.5, 3 * equicorrelated(5, 0.7))],
    "no effects": [(1.0, NULL)],
}


def blocks(metrics: int, count: int) -> list[tuple[float, np.ndarray]]:
    """Most ids are null. The others have one effect in all metrics of one of so many blocks."""
    members = (np.arange(metrics) % count == np.arange(count)[:, None]).astype(float)
    return [
        (0.6, np.zeros((metrics, metrics))),
        *((0.4 / count, 4 * np.outer(m, m)) for m in members),
    ]


def gtex(data: Path) -> list[tuple[float, np.ndarray]]:
    """The mixture that Urbut et al. (2019) fitted to 44 tissues."""
    rows = np.loadtxt(tasks.locate(data, "genomics") / "gtex_published_prior.csv.gz", delimiter=",")
    return [(row[0], row[1:].reshape(44, 44)) for row in rows]


def draw(
    patterns: list[tuple[float, np.ndarray]],
    count: int,
    seed: int,
    tilt: float = 0.0,
    precision_spread: float = 0.0,
    noise_correlation: float = 0.0,
    missing: float = 0.0,
) -> pd.DataFrame:
    """A row for each id and metric. With a `tilt`, a greater `x` favours the later patterns."""
    random, covariances = np.random.default_rng(seed), np.array([c for _, c in patterns])
    metrics, x = covariances.shape[1], random.standard_normal(count)
    slopes = tilt * np.linspace(-1, 1, len(patterns))
    log_weights = np.log([weight for weight, _ in patterns]) + np.outer(x, slopes)
    kind = np.argmax(log_weights + random.gumbel(size=log_weights.shape), axis=1)
    values, vectors = np.linalg.eigh(covariances)
    roots = vectors * np.sqrt(values.clip(0))[:, None, :]
    truth = np.einsum("nij,nj->ni", roots[kind], random.standard_normal((count, metrics)))
    truth *= np.einsum("kii->ki", covariances)[kind] > 0
    se = np.exp(precision_spread * random.standard_normal((count, metrics)))
    correlations = equicorrelated(metrics, noise_correlation)
    z = truth + se * (random.standard_normal(se.shape) @ np.linalg.cholesky(correlations).T)
    is_missing = random.random(se.shape) < missing

    known = se * ~is_missing
    noise = known[:, :, None] * known[:, None, :] * correlations
    noise += 1e12 * is_missing[:, :, None] * np.eye(metrics)
    means = []
    for index, covariance in enumerate(covariances):
        solved = np.linalg.solve(covariance + noise, z[..., None])[..., 0]
        log_weights[:, index] -= (
            np.linalg.slogdet(covariance + noise)[1] + (z * solved).sum(1)
        ) / 2
        means.append(solved @ covariance)
    oracle = np.einsum("nk,kni->ni", softmax(log_weights, axis=1), means)

    ids, metric = np.indices(se.shape)
    columns = {"id": ids, "z": np.where(is_missing, np.nan, z), "se": se, "x": x[ids]}
    columns |= {"truth": truth, "oracle": oracle}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(metric=[f"m{index:02}" for index in metric.ravel()])
