"""A lake of A/B tests whose true effects are known."""

from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem
from scipy.special import ndtr

from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError
from ebdask.base.redaction import printable
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.locations import filesystem_of

FILE_ROWS = 250_000
COUNTRIES = ("US", "GB", "DE", "FR", "BR", "IN", "JP", "NA")
SURFACES = ("checkout", "search", "onboarding", "email", "pricing")
TEAMS = 300
COVARIATES = "country,surface,team,started,is_mobile,traffic,x*"
#: With its typical rate. Further metrics are numbered.
METRICS = {"click": 0.3, "cart": 0.1, "order": 0.02, "repeat_visit": 0.2, "signup": 0.05}
#: Between the metrics of an arm: of their effects, and of their noise, since they share its users.
EFFECT_CORRELATION, NOISE_CORRELATION = 0.8, 0.3
#: The share of the effects' variance that the arms of an experiment have in common.
SHARED_BY_ARMS = 0.3


class Design(NamedTuple):
    """Each experiment's arms, the control included, and its metrics."""

    arms: int
    metrics: int

    @property
    def options(self) -> str:
        """For `ebdask run`."""
        metrics = f" --metric metric --noise-correlation {NOISE_CORRELATION}" * (self.metrics > 1)
        return (
            "--id experiment_id,variant --group experiment_id --control-arm variant=A "
            f"--successes converted --trials users --lift relative{metrics}"
        )


def simulate(
    output: str,
    experiments: int,
    design: Design | None,
    seed: int,
    engine: Engine,
    storage_options: dict[str, Any] | None,
) -> None:
    """Without a design, each experiment is one row with its lift."""
    filesystem, path = filesystem_of(output, storage_options)
    if filesystem.exists(path) and (filesystem.isfile(path) or filesystem.ls(path)):
        raise InputError(f"{printable(output)} already exists. Choose a new folder.")
    filesystem.makedirs(path, exist_ok=True)
    step = max(FILE_ROWS // (design.arms * design.metrics if design else 1), 1)
    spans = [range(start, min(start + step, experiments)) for start in range(0, experiments, step)]
    Partitions.of(engine, _write_tests, enumerate(spans), design, seed, filesystem, path).collect()


def _write_tests(
    part: tuple[int, range],
    design: Design | None,
    seed: int,
    filesystem: AbstractFileSystem,
    folder: str,
) -> None:
    index, ids = part
    tests, expected = _tests(ids, seed)
    if design:
        tests = _as_counts(tests, expected, design, np.random.default_rng([seed, 2, ids.start]))
    with filesystem.open(f"{folder}/part-{index:05}.parquet", "wb") as stream:
        pq.write_table(tests, stream)


def _tests(ids: range, seed: int) -> tuple[pa.Table, Floats]:
    """Tests with their expected lifts, in percent. Every file has one world, but its own tests."""
    world, random, n = (
        np.random.default_rng(seed),
        np.random.default_rng([seed, 1, ids.start]),
        len(ids),
    )
    country, surface = (
        random.integers(len(COUNTRIES), size=n),
        random.integers(len(SURFACES), size=n),
    )
    team = (TEAMS * random.random(n) ** 2).astype(int)
    day, is_mobile = random.integers(730, size=n), random.random(n) < 0.6
    traffic = np.rint(np.exp(random.normal(10, 0.9, n))).astype(np.int64) + 200
    x = random.standard_normal((4, n))
    expected = (
        world.normal(0, 0.4, len(COUNTRIES))[country]
        + world.normal(0.3, 0.6, len(SURFACES))[surface]
        + world.normal(0, 0.5, TEAMS)[team]
        + 0.3 * np.sin(2 * np.pi * day / 365)
        + 0.8 * (is_mobile & (surface == 0))
        + 0.6 * np.tanh(x[0])
        + 0.3 * x[1] * x[2]
    )
    true_lift, se = expected + random.normal(0, 0.7, n), 220 / np.sqrt(traffic)
    table = pa.table(
        {
            "experiment_id": np.arange(ids.start, ids.stop),
            "country": pa.array(COUNTRIES).take(country),
            "surface": pa.array(SURFACES).take(surface),
            "team": pa.array([f"team-{index:03}" for index in range(TEAMS)]).take(team),
            "started": np.datetime64("2024-01-01") + day,
            "is_mobile": is_mobile,
            "traffic": traffic,
            **{f"x{i + 1}": pa.array(v, mask=random.random(n) < 0.02) for i, v in enumerate(x)},
            "lift": true_lift + se * random.standard_normal(n),
            "lift_se": se,
            "true_lift": true_lift,
        }
    )
    return table, expected


def _as_counts(
    tests: pa.Table, expected: Floats, design: Design, random: np.random.Generator
) -> pa.Table:
    """A row for each arm and metric, with raw counts. `true_lift` is relative, as a share."""
    from scipy.stats import binom  # Slow to import.

    shape = len(tests), design.arms, design.metrics
    test, arm, metric = np.indices(shape)

    def correlated(correlation: float, arms: int) -> Floats:
        common, own = (random.standard_normal((len(tests), arms, n)) for n in (1, design.metrics))
        return np.asarray(correlation**0.5 * common + (1 - correlation) ** 0.5 * own)

    effect = SHARED_BY_ARMS**0.5 * correlated(EFFECT_CORRELATION, 1)
    effect = effect + (1 - SHARED_BY_ARMS) ** 0.5 * correlated(EFFECT_CORRELATION, design.arms)
    true_lift = (arm > 0) * (expected[test] + 2 * effect) / 100
    base = np.resize(list(METRICS.values()), design.metrics) * random.uniform(
        0.6, 1.4, (len(tests), 1, 1)
    )
    users = (
        tests["traffic"].to_numpy()[:, None, None] * random.uniform(0.9, 1.1, (*shape[:2], 1))
    ).astype(int)
    luck = ndtr(correlated(NOISE_CORRELATION, design.arms))
    names = [*METRICS, *(f"metric_{index + 1}" for index in range(len(METRICS), design.metrics))]
    columns = {
        "variant": pa.array(list(ascii_uppercase)).take(arm.ravel()),
        "metric": pa.array(names).take(metric.ravel()),
        "users": np.broadcast_to(users, shape).ravel(),
        "converted": binom.ppf(luck, users, base * (1 + true_lift)).astype(int).ravel(),
        "true_lift": true_lift.ravel(),
    }
    table = tests.drop_columns(["lift", "lift_se", "true_lift"]).take(test.ravel())
    for name, values in columns.items():
        table = table.append_column(name, pa.array(values))
    return table
