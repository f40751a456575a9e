"""Simulated tables, each with a known distribution of effects and its Bayes rule."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

OPTIONS = {"id": "id", "estimate": "z", "se": "se", "covariates": "x*"}
WORLDS = (
    "normal",
    "weak",
    "t3",
    "skewed",
    "sparse",
    "varying",
    "two humps",
    "three points",
    "uniform",
)
#: Effects about their mean, as equally likely normals: their centres, and their one sd.
SHAPES = {
    "two humps": (np.array([-2.0, 2.0]), 0.3),
    "three points": (np.array([-3.0, 0.0, 3.0]), 0.0),
    "uniform": (np.linspace(-3, 3, 121), 0.0),
}


@dataclass(frozen=True)
class World:
    name: str
    table: pd.DataFrame
    mean: np.ndarray
    #: The standard deviation of the effects about `mean`; for "sparse", of those that are real.
    spread: np.ndarray

    def oracle(self) -> np.ndarray:
        """The posterior means under the true prior."""
        z, noise = self.table.z.to_numpy(), self.table.se.to_numpy() ** 2
        shrunk = self.mean + (z - self.mean) * self.spread**2 / (self.spread**2 + noise)
        if self.name == "sparse":
            real = REAL_SHARE * stats.norm.pdf(z, self.mean, np.sqrt(self.spread**2 + noise))
            return shrunk * real / (real + (1 - REAL_SHARE) * stats.norm.pdf(z, 0, np.sqrt(noise)))
        if self.name == "t3":
            # A t distribution is a scale mixture of normals: integrate over the scale.
            variances = np.geomspace(1e-2, 1e5, 120)[:, None]
            weights = stats.invgamma.pdf(variances, 1.5, scale=1.5) * variances
            variances = variances * self.spread**2 / 3
            weights = weights * stats.norm.pdf(z, self.mean, np.sqrt(variances + noise))
            kept = np.average(variances / (variances + noise), axis=0, weights=weights)
            return self.mean + kept * (z - self.mean)
        if self.name == "skewed":
            # An exponential prior leaves a truncated normal.
            least, sd = self.mean - 1, np.sqrt(noise)
            return stats.truncnorm.mean((least - z + noise) / sd, np.inf, z - noise, sd)
        if self.name in SHAPES:
            centres, sd = SHAPES[self.name]
            centres = self.mean + centres[:, None]
            weights = stats.norm.pdf(z, centres, np.sqrt(sd**2 + noise))
            means = centres + (z - centres) * sd**2 / (sd**2 + noise)
            return np.average(means, axis=0, weights=weights)
        return shrunk


REAL_SHARE = 0.25


def draw(name: str, rows: int, seed: int) -> World:
    """Three covariates, and standard errors from 0.7 to 1.4."""
    random = np.random.default_rng([seed, rows, WORLDS.index(name)])
    x, se = random.uniform(-1, 1, (3, rows)), np.exp(random.uniform(-0.35, 0.35, rows))
    mean, standard = 1.5 * x[0] + np.sin(2 * x[1]), random.standard_normal(rows)
    spread = {"weak": 0.25, "sparse": 3.0, "varying": np.exp(1.2 * x[2])}.get(name, 1.0)
    if name == "t3":
        standard = random.standard_t(3, rows) / np.sqrt(3)
    if name == "skewed":
        standard = random.exponential(size=rows) - 1
    if name in SHAPES:
        centres, sd = SHAPES[name]
        standard = random.choice(centres, rows) + sd * standard
    truth = mean + spread * standard
    if name == "sparse":
        truth *= random.random(rows) < REAL_SHARE
    table = pd.DataFrame({f"x{i + 1}": values for i, values in enumerate(x)})
    table = table.assign(id=range(rows), z=random.normal(truth, se), se=se, truth=truth)
    return World(name, table, mean, spread * np.ones(rows))


def faint(rows: int, seed: int, spread: float = 0.1, slope: float = 0.0) -> pd.DataFrame:
    """By default almost no signal: effects a tenth of the typical σ, and useless covariates."""
    random = np.random.default_rng([seed, 7])
    x, se = random.random((5, rows)), random.lognormal(0, 0.5, rows)
    truth = random.normal(slope * (x[0] - 0.5), spread)
    table = pd.DataFrame({f"x{i + 1}": values for i, values in enumerate(x)})
    return table.assign(id=range(rows), z=random.normal(truth, se), se=se, truth=truth)
