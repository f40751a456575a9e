"""The hardest peer for speed: python -m pipelines.benchmarks.expert_script LAKE OUTPUT

It is what an expert would write for one machine. Two boosters learn from samples of opposite halves
and stop early. Files then stream through them, and only the posterior means are written. It has no
checks, intervals, risk or report.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import xgboost
from scipy.optimize import minimize_scalar

SAMPLED_FILES, TRAINING_ROWS, STOPPING_ROWS = 4, 360_000, 40_000
PARAMS = {"max_depth": 6, "eta": 0.3, "lambda": 100, "nthread": 1}
#: A level's mean is shrunk as if it also had this many rows at the overall mean.
LEVEL_PENALTY = 10


@dataclass
class Half:
    #: For each text column: its levels, and their mean estimates with a last for any other level.
    level_means: dict[str, tuple[pa.Array, np.ndarray]]
    booster: xgboost.Booster | None = None
    prior_variance: float = 0.0

    def features(self, table: pa.Table, rows: np.ndarray | slice) -> np.ndarray:
        names = [name for name in table.column_names if name[0] == "x"]
        return np.column_stack([self._numbers(table, name)[rows] for name in names])

    def _numbers(self, table: pa.Table, name: str) -> np.ndarray:
        if name not in self.level_means:
            return table[name].to_numpy()
        (levels, means), coded = self.level_means[name], table[name].combine_chunks()
        places = pc.index_in(coded.dictionary, levels).fill_null(-1).to_numpy()
        return means[places][coded.indices.to_numpy()]


def read(file: Path) -> pa.Table:
    schema = pq.read_schema(file)
    names = [name for name in schema.names if name[0] == "x"]
    text = [name for name in names if schema.field(name).type == pa.string()]
    return pq.ParquetFile(file, read_dictionary=text).read(["id", "z", "se", *names], False)


def level_means(column: pa.ChunkedArray, z: np.ndarray, rows: slice) -> tuple[pa.Array, np.ndarray]:
    coded = column.combine_chunks()
    codes, slots = coded.indices.to_numpy()[rows], len(coded.dictionary) + 1
    totals = np.bincount(codes, z[rows] - z[rows].mean(), slots)
    means = totals / (np.bincount(codes, minlength=slots) + LEVEL_PENALTY)
    return coded.dictionary, means.astype(np.float32)


def train(sample: pa.Table, parity: int) -> Half:
    """From every other row. Levels' means come from other rows than the trees see."""
    z, noise = sample["z"].to_numpy(), sample["se"].to_numpy() ** 2
    ends = parity + 2 * np.cumsum([0, STOPPING_ROWS, TRAINING_ROWS, len(sample)])
    stopping, training, others = (slice(ends[i], ends[i + 1], 2) for i in range(3))
    text = [field.name for field in sample.schema if pa.types.is_dictionary(field.type)]
    half = Half({name: level_means(sample[name], z, others) for name in text})
    matrix = xgboost.QuantileDMatrix(half.features(sample, training), z[training], nthread=1)
    held_out = half.features(sample, stopping)
    watched = xgboost.QuantileDMatrix(held_out, z[stopping], ref=matrix, nthread=1)
    half.booster = xgboost.train(
        PARAMS, matrix, 300, evals=[(watched, "")], early_stopping_rounds=5, verbose_eval=False
    )
    squares = (z[stopping] - half.booster.inplace_predict(held_out)) ** 2
    bounds, arguments = (0, 10 * squares.mean()), (squares, noise[stopping])
    half.prior_variance = minimize_scalar(sure, bounds=bounds, args=arguments).x
    return half


def sure(a: float, squares: np.ndarray, noise: np.ndarray) -> float:
    return np.mean(noise**2 * (squares / (a + noise) ** 2 - 2 / (a + noise)))


def shrink(halves: list[Half], output: Path, file: Path) -> None:
    table = read(file)
    z, noise = table["z"].to_numpy(), table["se"].to_numpy() ** 2
    shrunk = np.empty(len(table))
    for parity, half in enumerate(halves):
        rows = slice(1 - parity, None, 2)
        mean, a = half.booster.inplace_predict(half.features(table, rows)), half.prior_variance
        shrunk[rows] = mean + a / (a + noise[rows]) * (z[rows] - mean)
    written = pa.table({"id": table["id"], "posterior_mean": shrunk})
    pq.write_table(written, output / file.name, use_dictionary=False)


def main(lake: Path, output: Path) -> None:
    files = sorted(lake.iterdir())
    output.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sample = pa.concat_tables(pool.map(read, files[:SAMPLED_FILES])).combine_chunks()
        halves = list(pool.map(partial(train, sample), (0, 1)))
        list(pool.map(partial(shrink, halves, output), files))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
