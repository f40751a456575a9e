"""Simulated units, with oracles that share no code with the package."""

import numpy as np
import pandas as pd

from pipelines.benchmarks.experiment_worlds import equicorrelated, shaped

OPTIONS = {"id": "id", "unit": "unit", "estimate": "z", "se": "se"}
PLATFORM = {
    "id": ["test", "variant", "segment"],
    "group": ["test", "segment"],
    "unit": ["test", "variant"],
    "control_arm": "variant=A",
    "metric": "metric",
    "estimate": "z",
    "se": "se",
}


def units(
    count: int,
    seed: int,
    rows: int = 12,
    level: float = 0.4,
    drift: float = 0.0,
    own: float = 0.03,
    shock: float = 0.0,
    slope: float = 0.0,
    shape: str = "normal",
    window: int = 1,
) -> pd.DataFrame:
    """So many `rows` for each unit, whose parts have these variances. A typical `se` is 1.

    The drift has a memory of 4 periods, and the shocks are a random walk. The shape's factor
    multiplies a unit's effects. With a `window`, each row is the average of so many periods.
    `oracle` is the posterior mean if the shape is normal.
    """
    random, periods = np.random.default_rng(seed), rows + window - 1
    lags = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    covariance = level + drift * np.exp(-lags / 4) + own * np.eye(periods)
    x, shocks = random.standard_normal((count, 1)), random.normal(0, shock**0.5, periods).cumsum()
    values, vectors = np.linalg.eigh(covariance)
    draws = random.standard_normal((count, periods)) @ (vectors * np.sqrt(values.clip(0))).T
    effects = draws * shaped(random, shape, (count, 1))
    se = random.uniform(0.5, 1.5, (count, periods if window == 1 else 1)) * np.ones(periods)
    errors = se * random.standard_normal(se.shape)

    average = sum(np.eye(rows, periods, k) for k in range(window)) / window
    mean, effects, errors = (each @ average.T for each in (slope * x + shocks, effects, errors))
    prior, noise = average @ covariance @ average.T, (average * se[:, None, :] ** 2) @ average.T
    oracle = mean + np.linalg.solve(prior + noise, (effects + errors)[..., None])[..., 0] @ prior
    unit, time = np.indices(mean.shape)
    columns = {"unit": unit + seed * count, "time": 2000 + time, "x": x[unit, 0]}
    columns |= {"z": mean + effects + errors, "se": np.sqrt(np.einsum("utt->ut", noise))}
    columns |= {"truth": mean + effects, "oracle": oracle}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(id=table.index + seed * len(table))


def platform(tests: int, seed: int, segments: int = 6, shape: str = "normal") -> pd.DataFrame:
    """A row for each test, segment, variant (A is the control) and metric. `truth` is the lift.

    Effects are correlated at 0.7 between metrics and at 0.3 between variants, and noise at 0.3.
    """
    random, size = np.random.default_rng(seed), (tests, segments, 3, 3)

    def normal(size: tuple[int, ...], between_metrics: float) -> np.ndarray:
        root = np.linalg.cholesky(equicorrelated(3, between_metrics))
        return random.standard_normal(size) @ root.T

    levels = 0.3**0.5 * normal((tests, 1, 1, 3), 0.7) + 0.7**0.5 * normal((tests, 1, 3, 3), 0.7)
    truth = (levels + 0.3 * normal(size, 0.7)) * shaped(random, shape, (tests, 1, 1, 1))
    test, segment, variant, metric = np.indices(size)
    truth *= np.array([0.4, 0.8, 1.5]) * (variant > 0)
    se = np.exp(random.normal(0, 0.3, (tests, segments, 1, 1))) * np.ones(size)
    z = random.normal(50, 8, (tests, segments, 1, 3)) + truth + se * normal(size, 0.3)
    columns = {"test": test + seed * tests, "segment": segment, "z": z, "se": se, "truth": truth}
    columns |= {
        "variant": np.array([*"ABC"])[variant],
        "metric": np.char.add("m", metric.astype(str)),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
