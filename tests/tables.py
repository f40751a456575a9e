"""Small tables with known truth, and a short way to shrink them."""

import numpy as np
import pandas as pd

import ebdask

COLUMNS = {"id": "id", "estimate": "z", "se": "se"}


def make_table(rows=400, seed=0, spread=1.0):
    """The mean is linear in x1 and the level, and bent in x2; x3 is useless."""
    random = np.random.default_rng(seed)
    x, level = random.uniform(-1, 1, (3, rows)), random.integers(3, size=rows)
    mean = 2 * x[0] + 2 * x[1] ** 2 + level
    truth, se = random.normal(mean, spread), random.uniform(0.7, 1.5, rows)
    columns = {"id": np.arange(rows), "z": random.normal(truth, se), "se": se, "truth": truth}
    covariates = {"x1": x[0], "x2": x[1], "x3": x[2], "xlevel": np.array(["a", "b", "c"])[level]}
    return pd.DataFrame(columns | covariates | {"mean": mean})


def fit(table, **options):
    return ebdask.shrink(table, **COLUMNS | {"covariates": "x*", "learner": "linear"} | options)


def shrunk(table, **options):
    return fit(table, **options).to_pandas()


def error(found, table, column="posterior_mean"):
    return float(np.mean((found[column].to_numpy() - table.truth.to_numpy()) ** 2))


def codes(result):
    return [warning["code"] for warning in result.summary["warnings"]]


def message(result, code):
    return next(w["message"] for w in result.summary["warnings"] if w["code"] == code)
