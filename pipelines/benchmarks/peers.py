"""The methods that ebdask is compared with. None of them uses any of its code."""

import numpy as np
import pandas as pd
import xgboost
from scipy.optimize import minimize_scalar

from pipelines.tasks import Task

#: A text column with more levels than this has too many for fixed effects.
FIXED_EFFECT_LEVELS = 200


def sure_shrink(z: np.ndarray, variance: np.ndarray, mean: np.ndarray | float) -> np.ndarray:
    """Shrink toward `mean`, with the prior variance that minimises SURE."""
    squares = (z - mean) ** 2

    def sure(a: float) -> float:
        return np.mean(variance**2 * (squares / (a + variance) ** 2 - 2 / (a + variance)))

    top = 10 * squares.mean()
    a = minimize_scalar(sure, bounds=(0, top), options={"xatol": 1e-6 * top}).x
    return mean + a / (a + variance) * (z - mean)


def raw(task: Task) -> np.ndarray:
    return task.table.z.to_numpy()


def grand_mean(task: Task) -> np.ndarray:
    return sure_shrink(raw(task), task.table.se.to_numpy() ** 2, raw(task).mean())


def fay_herriot(task: Task) -> np.ndarray:
    """The linear model in sample, with A by restricted maximum likelihood."""
    z, variance, table = raw(task), task.table.se.to_numpy() ** 2, task.table[task.covariates]
    text = table.select_dtypes(exclude=["number", "bool"])
    table = table.drop(columns=text.columns[text.nunique() > FIXED_EFFECT_LEVELS])
    x = pd.get_dummies(table).astype(float)
    x = x.loc[:, x.std() > 0]
    x = np.column_stack([np.ones(len(z)), ((x - x.mean()) / x.std()).fillna(0)])
    basis, singular_values, _ = np.linalg.svd(x, full_matrices=False)
    x = basis[:, singular_values > 1e-9 * singular_values[0]]

    def fit(a: float) -> tuple[np.ndarray, float]:
        weight = 1 / (a + variance)
        gram = x.T * weight @ x
        mean = x @ np.linalg.solve(gram, x.T @ (weight * z))
        return mean, weight @ (z - mean) ** 2 - np.log(weight).sum() + np.linalg.slogdet(gram)[1]

    top = 2 * z.var()
    a = minimize_scalar(lambda a: fit(a)[1], bounds=(0, top), options={"xatol": 1e-7 * top}).x
    mean = fit(a)[0]
    return mean + a / (a + variance) * (z - mean)


def recipe(task: Task, seed: int = 0) -> np.ndarray:
    """Five folds; XGBoost of depth 5 and eta 0.1, up to 100 rounds by nested CV; SURE by fold."""
    z, variance, x = raw(task), task.table.se.to_numpy() ** 2, task.table[task.covariates]
    x = x.astype(dict.fromkeys(x.select_dtypes(exclude=["number", "bool"]), "category"))
    folds = np.random.default_rng(seed).permutation(len(z)) % 5
    # XGBoost ignores gains below a fixed size, so small rates must be scaled up first.
    matrix = xgboost.DMatrix(x, (z - z.mean()) / z.std(), enable_categorical=True)
    params, estimates = {"max_depth": 5, "eta": 0.1}, np.empty(len(z))
    for fold in range(5):
        inside, training = (
            np.flatnonzero(folds == fold),
            matrix.slice(np.flatnonzero(folds != fold)),
        )
        errors = xgboost.cv(params, training, 100, nfold=5, seed=seed)["test-rmse-mean"]
        booster = xgboost.train(params, training, int(np.argmin(errors)) + 1)
        mean = z.mean() + z.std() * booster.predict(matrix.slice(inside)).astype(float)
        estimates[inside] = sure_shrink(z[inside], variance[inside], mean)
    return estimates


PEERS = {"raw": raw, "grand mean": grand_mean, "Fay-Herriot": fay_herriot, "recipe": recipe}
