"""A lake of A/B tests whose true effects are known."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from fsspec import AbstractFileSystem

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.errors import InputError
from ebdask.locations import filesystem_of, printable

FILE_ROWS = 250_000
COUNTRIES = ("US", "GB", "DE", "FR", "BR", "IN", "JP", "NA")
SURFACES = ("checkout", "search", "onboarding", "email", "pricing")
TEAMS = 300
COVARIATES = "country,surface,team,started,is_mobile,traffic,x*"


def simulate(
    output: str, rows: int, seed: int, engine: Engine, storage_options: dict[str, Any] | None
) -> None:
    filesystem, path = filesystem_of(output, storage_options)
    if filesystem.exists(path) and (filesystem.isfile(path) or filesystem.ls(path)):
        raise InputError(f"{printable(output)} already exists. Choose a new folder.")
    filesystem.makedirs(path, exist_ok=True)
    spans = [range(start, min(start + FILE_ROWS, rows)) for start in range(0, rows, FILE_ROWS)]
    Partitions.of(engine, _write_tests, spans, seed, filesystem, path).collect()


def _write_tests(ids: range, seed: int, filesystem: AbstractFileSystem, folder: str) -> None:
    with filesystem.open(f"{folder}/part-{ids.start // FILE_ROWS:05}.parquet", "wb") as stream:
        pq.write_table(_tests(ids, seed), stream)


def _tests(ids: range, seed: int) -> pa.Table:
    """Lifts are in percent. The world is the same in every file; only the tests differ."""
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
    return pa.table(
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
