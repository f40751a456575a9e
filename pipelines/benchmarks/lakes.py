"""Parquet lakes for the speed benchmark: unequal noise, a known surface, and A = 4."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.benchmarks import pattern_worlds, unit_worlds
from pipelines.benchmarks.experiment_worlds import equicorrelated
from pipelines.tasks import friedman_function

SURFACES = ("friedman", "interactions", "text")
PRIOR_VARIANCE = 4.0
FILE_CELLS = 7_500_000
LEVELS = {"x13": 8, "x14": 200, "x15": 100_000}


def write_lake(folder: Path, surface: str, rows: int, covariates: int = 15) -> None:
    """Besides the job's columns, each row has its `truth` and the `oracle`'s estimate."""
    folder.mkdir(parents=True)
    step = FILE_CELLS // covariates
    for index, start in enumerate(range(0, rows, step)):
        table = _table(surface, start, min(step, rows - start), covariates)
        text = [field.name for field in table.schema if field.type == pa.string()]
        pq.write_table(table, folder / f"part-{index:05}.parquet", use_dictionary=text)


def write_embedding_lake(folder: Path, rows: int, dimensions: int) -> None:
    """Friedman's covariates as one column of lists."""
    folder.mkdir(parents=True)
    table = _table("friedman", 0, rows, dimensions)
    names = [f"x{i + 1}" for i in range(dimensions)]
    values = np.column_stack([table[name] for name in names]).ravel()
    lists = pa.FixedSizeListArray.from_arrays(values, dimensions)
    table = table.drop_columns(names).append_column("x", lists)
    pq.write_table(table, folder / "part-00000.parquet", use_dictionary=False)


def write_with_metrics(folder: Path, source: Path, metrics: int) -> None:
    """The rows of another lake, dealt to so many metrics."""
    folder.mkdir(parents=True)
    table = pq.read_table(source)
    metric = _labels("metric-", pa.array(np.arange(len(table)) % metrics))
    pq.write_table(table.append_column("metric", metric), folder / "part-00000.parquet")


def write_in_files(folder: Path, source: Path, files: int) -> None:
    """The rows of another lake, in so many equal files."""
    folder.mkdir(parents=True)
    table = pq.read_table(source).combine_chunks()
    step = len(table) // files
    for index in range(files):
        part = table.slice(index * step, step)
        pq.write_table(part, folder / f"part-{index:05}.parquet", use_dictionary=False)


def write_delta_table(folder: Path, source: Path) -> None:
    """The rows of another lake, in one append for each file, with deltalake's own settings."""
    from deltalake import write_deltalake

    for file in sorted(source.iterdir()):
        write_deltalake(folder, pq.read_table(file), mode="append")


def write_linked_lake(folder: Path, kind: str, rows: int, is_shuffled: bool) -> None:
    """Rows that inform each other, with 15 covariates on Friedman's surface.

    The rows of an experiment or a unit lie together, or else each in a random file.
    """
    draw = {"experiments": _experiments, "patterns": _patterns, "panel": _panel}[kind]
    folder.mkdir(parents=True)
    step = FILE_CELLS // 15
    tables = [draw(start, min(step, rows - start)) for start in range(0, rows, step)]
    whole = pa.concat_tables(tables).combine_chunks()
    order = np.random.default_rng(0).permutation(rows) if is_shuffled else np.arange(rows)
    # Files do not end where experiments do.
    for index, some in enumerate(np.split(order, range(step - 7, rows - step // 2, step))):
        name = folder / f"part-{index:05}.parquet"
        pq.write_table(whole.take(some), name, use_dictionary=["arm", "metric"])


def _experiments(start: int, rows: int) -> pa.Table:
    """A row for each of 4 arms and 5 metrics.

    Effects are correlated at 0.4 between arms and 0.8 between metrics, and noise at 0.4.
    """
    random, shape = np.random.default_rng([start, len(SURFACES)]), (rows // 20, 4, 5)
    x = random.random((15, *shape[:2], 1), np.float32)
    noise, prior = (
        equicorrelated(5, 0.4),
        PRIOR_VARIANCE * np.kron(equicorrelated(3, 0.4), equicorrelated(5, 0.8)),
    )
    mean = (friedman_function(x) * np.ones(5))[:, 1:].reshape(-1, 15)
    truth = mean + random.standard_normal(mean.shape) @ np.linalg.cholesky(prior).T
    se = 1.4 * np.exp(random.uniform(-0.7, 0.7, (*shape[:2], 1)))
    errors = se * (random.standard_normal(shape) @ np.linalg.cholesky(noise).T)
    total = prior + np.kron(se[:, 1:] ** 2 * np.eye(3) + se[:, :1] ** 2, noise)
    residual = truth - mean + (errors[:, 1:] - errors[:, :1]).reshape(-1, 15)
    oracle = mean + np.linalg.solve(total, residual[..., None])[..., 0] @ prior
    truth, oracle = (np.pad(v, [(0, 0), (5, 0)]).reshape(shape) for v in (truth, oracle))
    test, arm, metric = np.indices(shape)
    columns = {"id": start // 5 + 4 * test + arm, "test": start // 20 + test, "se": se}
    columns |= {"z": random.normal(50, 10, (shape[0], 1, 5)) + truth + errors}
    columns |= {f"x{i + 1}": v for i, v in enumerate(x)} | {"truth": truth, "oracle": oracle}
    table = pa.table({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})
    table = table.append_column("arm", pa.array(list("ABCD")).take(arm.ravel()))
    return table.append_column("metric", _labels("metric-", pa.array(metric.ravel())))


def _patterns(start: int, rows: int) -> pa.Table:
    """Five metrics in mixed patterns, with unequal noise that is correlated at 0.4."""
    world = pattern_worlds.WORLDS["mixed"]
    table = pattern_worlds.draw(
        world, rows // 5, start, precision_spread=0.3, noise_correlation=0.4
    )
    return _on_the_surface(table.assign(id=table.id + start), 5, start)


def _panel(start: int, rows: int) -> pa.Table:
    """Ten periods of each unit."""
    table = unit_worlds.units(rows // 10, start // rows, rows=10, drift=0.4)
    return _on_the_surface(table, 10, start)


def _on_the_surface(table: pd.DataFrame, rows_alike: int, seed: int) -> pa.Table:
    x = np.random.default_rng([seed, 15]).random((15, len(table) // rows_alike), np.float32)
    x = x.repeat(rows_alike, axis=1)
    moved = {name: table[name] + friedman_function(x) / 2 for name in ("z", "truth", "oracle")}
    table = table.drop(columns="x").assign(**moved, **{f"x{i + 1}": v for i, v in enumerate(x)})
    return pa.Table.from_pandas(table, preserve_index=False)


def _table(surface: str, start: int, rows: int, covariates: int) -> pa.Table:
    random = np.random.default_rng([start, SURFACES.index(surface)])
    x, ids = random.random((covariates, rows), np.float32), pa.array(np.arange(start, start + rows))
    columns = {f"x{i + 1}": values for i, values in enumerate(x)}
    mean = _interactions(x) if surface == "interactions" else friedman_function(x)
    if surface == "text":
        ids, world = _labels("experiment-", ids), np.random.default_rng(0)
        for name, count in LEVELS.items():
            codes = (count * random.random(rows) ** 2).astype(int)
            mean = mean + world.normal(0, 1.5, count)[codes]
            columns[name] = _labels(f"{name}-level-", pa.array(codes))
    se = 2 * np.exp(random.uniform(-0.7, 0.7, rows))
    truth = random.normal(mean, np.sqrt(PRIOR_VARIANCE))
    z = random.normal(truth, se)
    oracle = mean + PRIOR_VARIANCE / (PRIOR_VARIANCE + se**2) * (z - mean)
    return pa.table({"id": ids, "z": z, "se": se, **columns, "truth": truth, "oracle": oracle})


def _interactions(x: np.ndarray) -> np.ndarray:
    """Products of nearly centred factors, so that no covariate says much alone."""
    step = np.where(x[:9] > np.linspace(0.42, 0.58, 9)[:, None], 1.0, -1.0)
    waves = np.sin(2 * np.pi * x[9]) * np.cos(np.pi * x[10])
    return (
        2.5 * step[0] * step[8]
        + 2 * step[1] * step[2] * step[7]
        + 6 * (x[3] - 0.5) * step[4]
        + 3 * ((x[5] > 0.7) & (x[6] < 0.3))
        + 2 * waves
    )


def _labels(prefix: str, numbers: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(prefix, numbers.cast(pa.string()), "")
