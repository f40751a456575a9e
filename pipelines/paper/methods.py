"""The paper's four estimators."""

from typing import Any

import pandas as pd

import ebdask
from pipelines.tasks import Task

#: By their names in the authors' results.
METHODS = {"unbiased": "Unbiased", "xgboost": "XGBoost", "sure": "SURE", "ebcf": "EBCF"}


def estimate(task: Task, seed: int) -> pd.DataFrame:
    """One column for each method, and one row for each row of the task."""
    ebcf = ebdask.shrink(
        task.table, **task.options, learner="xgboost", prior="normal", seed=seed
    ).to_pandas()
    without_covariates: dict[str, Any] = task.options | {"covariates": []}
    grand_mean = ebdask.shrink(
        task.table, **without_covariates, learner="mean", prior="normal", folds=1
    ).to_pandas()
    return pd.DataFrame(
        {
            "unbiased": task.table.z,
            "xgboost": ebcf.prior_mean,
            "sure": grand_mean.posterior_mean,
            "ebcf": ebcf.posterior_mean,
        }
    )


def errors(task: Task, seed: int) -> dict[str, float]:
    """Each method's mean squared error."""
    return {str(method): task.error(values) for method, values in estimate(task, seed).items()}
