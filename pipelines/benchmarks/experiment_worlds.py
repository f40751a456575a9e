"""Simulated experiments with arms and metrics, and oracles that share no code with the package."""

import numpy as np
import pandas as pd

ARMS = {"id": "id", "group": "test", "control_arm": "arm=0", "estimate": "z", "se": "se"}
METRICS = {"id": "id", "metric": "metric", "estimate": "z", "se": "se"}


def shaped(random: np.random.Generator, shape: str, size: tuple[int, ...]) -> np.ndarray:
    """Factors on normal effects that keep their variance."""
    if shape == "t3":
        return np.sqrt(1 / random.chisquare(3, size))
    if shape == "sparse":
        return (random.random(size) < 0.2) / np.sqrt(0.2)
    return np.ones(size)


def equicorrelated(size: int, correlation: float) -> np.ndarray:
    return correlation + (1 - correlation) * np.eye(size)


def experiments(
    count: int,
    seed: int,
    arms: tuple[int, int] = (1, 5),
    arm_correlation: float = 0.4,
    effect_sds: tuple[float, ...] = (0.6,),
    effect_correlation: float = 0.8,
    noise_correlation: float = 0.4,
    precision_spread: float = 0.35,
    shape: str = "normal",
    shape_axes: str = "eam",
) -> pd.DataFrame:
    """A row for each experiment, arm and metric; arm 0 is the control. A typical `se` is 0.7.

    `truth` is the lift, and `oracle` its joint posterior mean if the shape is normal. The shape's
    factor differs along `shape_axes`: by experiment, arm and metric. With `arms=(0, 0)` there are
    no controls, each row is its own lift, and `alone` is the oracle of one metric.
    """
    random, has_controls, metrics = np.random.default_rng(seed), arms[1] > 0, len(effect_sds)
    most, sds = max(arms[1], 1), np.array(effect_sds)
    size, x = (count, most, metrics), random.random(count)
    sizes = random.integers(max(arms[0], 1), most + 1, count)
    effects = equicorrelated(metrics, effect_correlation) * np.outer(sds, sds)
    between_arms, noise = (
        equicorrelated(most, arm_correlation),
        equicorrelated(metrics, noise_correlation),
    )

    mean = np.broadcast_to((x - 0.4)[:, None, None] * 2 * sds, size)
    factors = shaped(
        random, shape, tuple(n if a in shape_axes else 1 for n, a in zip(size, "eam", strict=True))
    )
    draws = (
        np.linalg.cholesky(between_arms)
        @ random.standard_normal(size)
        @ np.linalg.cholesky(effects).T
    )
    truth = draws * factors + mean * (factors > 0)
    se = 0.7 * np.exp(precision_spread * random.standard_normal((count, 1, 1)))
    se = (
        se
        * np.exp(precision_spread / 2 * random.standard_normal((count, most + 1, 1)))
        * np.ones(metrics)
    )
    errors = se * (random.standard_normal(se.shape) @ np.linalg.cholesky(noise).T)
    se[:, 0], errors[:, 0] = has_controls * se[:, 0], has_controls * errors[:, 0]
    lifts = truth + errors[:, 1:] - errors[:, :1]

    oracle = np.zeros(size)
    for n in np.unique(sizes):
        some = sizes == n
        prior = np.kron(between_arms[:n, :n], effects)
        own, control = se[some, 1 : n + 1, 0] ** 2, se[some, :1, :1] ** 2
        total = prior + np.kron(own[:, :, None] * np.eye(n) + control, noise)
        residual = (lifts - mean)[some, :n].reshape(-1, n * metrics, 1)
        oracle[some, :n] = mean[some, :n] + (prior @ np.linalg.solve(total, residual)).reshape(
            -1, n, metrics
        )
    alone = mean + sds**2 / (sds**2 + se[:, 1:] ** 2 + se[:, :1] ** 2) * (lifts - mean)

    def with_control(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0), (1, 0), (0, 0)])

    test, arm, metric = np.indices(se.shape)
    level = has_controls * random.normal(50, 8, (count, 1, metrics))
    units = 10.0 ** (metric % 4)
    columns = {"z": level + with_control(truth) + errors, "se": se, "truth": with_control(truth)}
    columns |= {"oracle": with_control(oracle), "alone": with_control(alone)}
    columns = {name: values * units for name, values in columns.items()}
    columns |= {
        "id": test * (most + 1) + arm,
        "test": test,
        "arm": arm,
        "metric": metric,
        "x": x[test],
    }
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table = table[(table.arm <= sizes[table.test]) & (has_controls | (table.arm > 0))]
    return table.assign(metric="m" + table.metric.astype(str)).reset_index(drop=True)


def as_comparisons(table: pd.DataFrame, columns: tuple[str, ...] = ("z", "se")) -> pd.DataFrame:
    """A row for each arm but the control, with the control's columns as `z_c` and so on."""
    controls = table[table.arm == 0].set_index(["test", "metric"])[list(columns)]
    return table[table.arm > 0].join(controls.add_suffix("_c"), on=["test", "metric"])


def as_lifts(table: pd.DataFrame) -> pd.DataFrame:
    """As a user would compute them by hand."""
    pairs = as_comparisons(table)
    return pairs.assign(z=pairs.z - pairs.z_c, se=np.hypot(pairs.se, pairs.se_c))


def is_best(table: pd.DataFrame) -> pd.Series:
    """The control wins a tie."""
    blocks = [table.test, table.metric]
    return pd.Series(table.index == table.truth.groupby(blocks).transform("idxmax"), table.index)


def calibration_gap(probability: pd.Series, happened: pd.Series, bands: int = 5) -> float:
    """The largest gap between the two means, over equally wide bands of the probability."""
    band = np.minimum(probability.to_numpy() * bands, bands - 1).astype(int)
    gaps = np.bincount(band, probability.to_numpy() - happened.to_numpy())
    return float(np.abs(gaps / np.maximum(np.bincount(band), 1)).max())


def conversions(
    count: int, seed: int, users: int, rate: float = 0.05, lift_sd: float = 0.1
) -> pd.DataFrame:
    """Three arms and a control, with about so many `users` each. `truth` is the relative lift."""
    random, shape = np.random.default_rng(seed), (count, 4)
    base = rate * np.exp(random.normal(0, 0.4, (count, 1)))
    lift = lift_sd * (random.normal(0, 0.6, (count, 1)) + random.normal(0, 0.8, shape))
    lift = lift.clip(-0.9) * (np.arange(4) > 0)
    trials = np.rint(
        users * np.exp(random.normal(0, 0.4, (count, 1)) + random.normal(0, 0.2, shape))
    )
    test, arm = np.indices(shape)
    columns = {"test": test, "arm": arm, "users": trials, "truth": lift, "difference": base * lift}
    columns["converted"] = random.binomial(trials.astype(int), base * (1 + lift))
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(id=table.index, metric="conversion")
