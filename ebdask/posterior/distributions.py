"""For each row, a mixture of normal or of beta distributions. Components run down axis 0."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import special

from ebdask.arrays import Floats, Integers

NEWTON_STEPS = 50


class Components(Protocol):
    @property
    def means(self) -> Floats: ...
    @property
    def variances(self) -> Floats: ...
    def below(self, x: Floats | float) -> Floats: ...
    def above(self, x: Floats | float) -> Floats: ...
    def density(self, x: Floats) -> Floats: ...
    def select(self, index: tuple[slice, slice | Integers]) -> Self: ...
    def bracket(self, probability: Floats) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Normals:
    means: Floats
    variances: Floats

    def _standard(self, x: Floats | float) -> Floats:
        return (x - self.means) / np.sqrt(self.variances + 1e-300)

    def below(self, x: Floats | float) -> Floats:
        return np.asarray(special.ndtr(self._standard(x)))

    def above(self, x: Floats | float) -> Floats:
        return np.asarray(special.ndtr(-self._standard(x)))

    def density(self, x: Floats) -> Floats:
        standard = self._standard(x).clip(-40, 40)
        return np.asarray(np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi * self.variances + 1e-300))

    def select(self, index: tuple[slice, slice | Integers]) -> "Normals":
        return Normals(self.means[index], self.variances[index])

    def bracket(self, probability: Floats) -> tuple[Floats, Floats]:
        quantiles = self.means + np.sqrt(self.variances) * special.ndtri(probability)
        return quantiles.min(axis=0), quantiles.max(axis=0)


@dataclass(frozen=True)
class Betas:
    alpha: Floats
    beta: Floats

    @property
    def means(self) -> Floats:
        return self.alpha / (self.alpha + self.beta)

    @property
    def variances(self) -> Floats:
        total = self.alpha + self.beta
        return self.alpha * self.beta / total**2 / (total + 1)

    def below(self, x: Floats | float) -> Floats:
        return np.asarray(special.betainc(self.alpha, self.beta, np.clip(x, 0, 1)))

    def above(self, x: Floats | float) -> Floats:
        return np.asarray(special.betainc(self.beta, self.alpha, 1 - np.clip(x, 0, 1)))

    def density(self, x: Floats) -> Floats:
        logs = special.xlogy(self.alpha - 1, x) + special.xlog1py(self.beta - 1, -x)
        return np.asarray(np.exp(np.minimum(logs - special.betaln(self.alpha, self.beta), 600)))

    def select(self, index: tuple[slice, slice | Integers]) -> "Betas":
        return Betas(self.alpha[index], self.beta[index])

    def bracket(self, probability: Floats) -> tuple[Floats, Floats]:
        # Cantelli's inequality.
        low = self.means - np.sqrt(self.variances * (1 - probability) / probability)
        high = self.means + np.sqrt(self.variances * probability / (1 - probability))
        return low.min(axis=0).clip(0, 1), high.max(axis=0).clip(0, 1)


def moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    if len(means) == 1:
        return means[0], variances[0]
    mean = (weights * means).sum(axis=0)
    return mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0)


def quantile(weights: Floats, components: Components, probability: Floats) -> Floats:
    """Newton's method on the probit scale, where a mixture is nearly a line; else bisection."""
    low, high = components.bracket(probability)
    mean, variance = moments(weights, components.means, components.variances)
    goal, sd = special.ndtri(probability), np.sqrt(variance)
    x = mean + goal * sd
    x = np.where((low < x) & (x < high), x, (low + high) / 2)
    found, active = x.copy(), np.arange(len(x))
    for _ in range(NEWTON_STEPS):
        probit = special.ndtri((weights * components.below(x)).sum(axis=0).clip(1e-300, 1 - 1e-16))
        slope = (weights * components.density(x)).sum(axis=0) + 1e-300
        miss = probit - goal
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        with np.errstate(over="ignore"):
            x = x - miss * np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / slope
        is_inside = (low <= x) & (x <= high) & (np.abs(miss) < 5)
        x = np.where(is_inside, x, (low + high) / 2)
        found[active] = x
        # Newton's error is squared by the step just taken.
        going = np.flatnonzero(((np.abs(miss) > 2e-3) | ~is_inside) & (high - low > 1e-7 * sd))
        if len(going) == 0:
            break
        active, x, low, high, goal, sd = (v[going] for v in (active, x, low, high, goal, sd))
        weights, components = weights[:, going], components.select((slice(None), going))
    return found
