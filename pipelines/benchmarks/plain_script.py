"""The script that a user would write: python -m pipelines.benchmarks.plain_script LAKE OUTPUT"""

import sys

import numpy as np
import pandas as pd
import pyarrow.dataset
import xgboost
from scipy.optimize import minimize_scalar

#: A column of more levels than this would take XGBoost hours as a category.
CATEGORY_LEVELS = 1000


def main(lake: str, output: str) -> None:
    covariates = [name for name in pyarrow.dataset.dataset(lake).schema.names if name[0] == "x"]
    table = pd.read_parquet(lake, columns=["id", "z", "se", *covariates])
    x, z, variance = table[covariates].copy(), table.z.to_numpy(), table.se.to_numpy() ** 2
    for name in x.select_dtypes(exclude="number"):
        levels = x[name].astype("category")
        x[name] = levels if len(levels.cat.categories) <= CATEGORY_LEVELS else levels.cat.codes
    folds = np.random.default_rng(0).integers(5, size=len(z))
    mean, prior_variance = np.empty(len(z)), np.empty(len(z))
    for fold in range(5):
        inside = folds == fold
        training = xgboost.QuantileDMatrix(x[~inside], z[~inside], enable_categorical=True)
        booster = xgboost.train({"max_depth": 5, "eta": 0.1}, training, 100)
        mean[inside] = booster.inplace_predict(x[inside])
        squares = (z[inside] - mean[inside]) ** 2
        bounds = 0, 10 * squares.mean()
        prior_variance[inside] = minimize_scalar(
            sure, bounds=bounds, args=(squares, variance[inside])
        ).x
    shrunk = mean + prior_variance / (prior_variance + variance) * (z - mean)
    table[["id", "z", "se"]].assign(prior_mean=mean, posterior_mean=shrunk).to_parquet(output)


def sure(a: float, squares: np.ndarray, variance: np.ndarray) -> float:
    return np.mean(variance**2 * (squares / (a + variance) ** 2 - 2 / (a + variance)))


if __name__ == "__main__":
    main(*sys.argv[1:])
