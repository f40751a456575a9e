"""Short ways to shrink simulated experiments, and to judge the answers."""

import numpy as np

import ebdask
from pipelines.benchmarks.experiment_worlds import ARMS, METRICS, experiments

QUICK = {"covariates": "x", "learner": "linear"}
BESIDE = {"control_arm": None, "control": {"estimate": "z_c", "se": "se_c"}}
EFFECT_SDS = (0.5, 0.8, 1.2, 2)


def fit_arms(table, **options):
    return ebdask.shrink(table, **ARMS | QUICK | options)


def fit_metrics(table, **options):
    return ebdask.shrink(table, **METRICS | QUICK | options)


def fit_both(table, **options):
    return fit_arms(table, **{"metric": "metric", "noise_correlation": 0.4} | options)


def metrics_table(count, seed=0, **world):
    return experiments(count, seed, **{"arms": (0, 0), "effect_sds": EFFECT_SDS} | world)


def both_table(count, seed=0, **world):
    return experiments(count, seed, **{"arms": (1, 4), "effect_sds": EFFECT_SDS[:3]} | world)


def errors(estimates, table):
    """By metric, over the arms."""
    squares = (np.asarray(estimates) - table.truth) ** 2
    return squares[table.arm > 0].groupby(table.metric).mean()


def coverage(found, table):
    return table.truth.between(found.lower, found.upper)[table.arm > 0].groupby(table.metric).mean()
