"""Simulated tables whose noise is not a known Gaussian, each with its Bayes rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

NULL_SHARE, EFFECT_SD, LOG_SE_SD = 0.9, 4.0, 0.3


@dataclass(frozen=True)
class NoiseWorld:
    """`table` has the columns `id`, `truth` and `oracle`."""

    table: pd.DataFrame
    options: dict[str, Any]


def few_degrees(degrees: int, rows: int, seed: int) -> NoiseWorld:
    """Mostly null effects. The oracle knows that σ is lognormal, which ebdask does not assume."""
    random = np.random.default_rng([seed, rows, degrees])
    truth = random.normal(0, EFFECT_SD, rows) * (random.random(rows) > NULL_SHARE)
    sigma = random.lognormal(0, LOG_SE_SD, rows)
    z, se = random.normal(truth, sigma), sigma * np.sqrt(random.chisquare(degrees, rows) / degrees)

    points = np.linspace(-5, 5, 61)[:, None]
    noise = np.exp(2 * LOG_SE_SD * points)
    weight = stats.norm.pdf(points) * stats.gamma.pdf(se**2, degrees / 2, 0, 2 * noise / degrees)
    null = NULL_SHARE * weight * stats.norm.pdf(z, 0, np.sqrt(noise))
    real = (1 - NULL_SHARE) * weight * stats.norm.pdf(z, 0, np.sqrt(EFFECT_SD**2 + noise))
    kept = (real * EFFECT_SD**2 / (EFFECT_SD**2 + noise)).sum(axis=0) / (null + real).sum(axis=0)
    table = pd.DataFrame({"id": range(rows), "z": z, "se": se, "truth": truth, "oracle": kept * z})
    return NoiseWorld(table, {"estimate": "z", "se": "se", "df": degrees})


def poisson(typical: float, rows: int, seed: int) -> NoiseWorld:
    """Relative risks that are gamma about a log-linear mean, with lognormal expected counts."""
    random, shape = np.random.default_rng([seed, rows, round(10 * typical)]), 4
    x, expected = random.uniform(-1, 1, rows), typical * random.lognormal(0, 0.7, rows)
    mean = np.exp(0.5 * x)
    truth = random.gamma(shape, mean / shape)
    cases = random.poisson(expected * truth)
    table = pd.DataFrame({"id": range(rows), "cases": cases, "expected": expected, "x": x})
    table = table.assign(truth=truth, oracle=(shape + cases) / (shape / mean + expected))
    options = {"events": "cases", "exposure": "expected", "covariates": "x", "threshold": 1}
    return NoiseWorld(table, options)


def count_alone(rows: int, seed: int) -> NoiseWorld:
    """Means of 1 to 100 values whose sd is 3."""
    random = np.random.default_rng([seed, rows])
    x, count = random.uniform(-1, 1, rows), np.rint(100 ** random.random(rows))
    truth, noise = random.normal(x, 1), 9 / count
    z = random.normal(truth, np.sqrt(noise))
    table = pd.DataFrame({"id": range(rows), "z": z, "n": count, "x": x, "truth": truth})
    options = {"estimate": "z", "count": "n", "covariates": "x"}
    return NoiseWorld(table.assign(oracle=x + (z - x) / (1 + noise)), options)


NOISE_WORLDS: dict[str, Callable[[int, int], NoiseWorld]] = {
    **{f"`df` = {degrees}": partial(few_degrees, degrees) for degrees in (2, 4, 10)},
    **{f"`events`, {typical} expected": partial(poisson, typical) for typical in (0.3, 5)},
    "`count` alone": count_alone,
}
