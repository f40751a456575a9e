"""A fitted prior, and the evidence that every kind of prior is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.optimize import minimize_scalar

from ebdask.arrays import Floats, Mask, stored
from ebdask.learn.protocol import Setting
from ebdask.learn.target import bulk_reach
from ebdask.learn.tied_noise import tie_evidence, typical_noise
from ebdask.prepare.block import OK
from ebdask.prepare.encoder import Rows
from ebdask.priors.mixture import Mixture, fit_mixture, resolution
from ebdask.priors.observed import Observed
from ebdask.priors.surface import Surface, SurfaceFitter, SurfaceInputs

#: A residual this many times farther out than nearly all others is a gross outlier.
GROSS = 30.0
DOUBT_NODES = 8


@stored
@dataclass(frozen=True)
class Prior:
    name: str
    reason: str
    mixture: Mixture
    #: The distance from the prior mean that nearly all estimates stay within.
    reach: float
    #: Replaces a single component's variance, fold by fold.
    fold_variances: Floats | None = None
    #: Equally likely values of a single component's variance, for intervals to average over.
    doubt: Floats = field(default_factory=lambda: np.empty(0))
    inputs: SurfaceInputs | None = None
    spread: Surface | None = None
    tilt: Surface | None = None
    #: For intervals, a variance for the point mass when it was inferred rather than asked for.
    null_blur: float = 0.0
    #: E[(μ − m)⁴] / A², which robust intervals use.
    kurtosis: float = 3.0
    #: For an in-sample fit, the mean leverage of a row on its own prior mean.
    leverage: float = 0.0

    def described(self) -> dict[str, Any]:
        """For `run.json`. The variances are those applied, which under `auto` may be pooled."""
        applied = None if self.fold_variances is None else self.fold_variances.tolist()
        return {"name": self.name, "reason": self.reason, "applied_variances": applied}

    def observe(self, rows: Rows, mean: Floats, is_rate: bool) -> Observed:
        observed = Observed.of(rows, mean, is_rate)
        if self.inputs is None:
            return observed
        examples = self.inputs.examples(rows, mean)
        spread, tilt = (
            s.predict(examples, rows.fold) if s else None for s in (self.spread, self.tilt)
        )
        return replace(observed, log_spread=spread, tilt=tilt)


def is_gross(rows: Observed, reach: float) -> Mask:
    """Gross outliers take no part in the fit of a prior, and are not shrunk."""
    if rows.trials is not None:
        return np.zeros(len(rows), bool)
    return np.asarray(rows.residual**2 > GROSS**2 * (reach**2 + rows.variance))


class Evidence:
    """A bounded sample of out-of-fold residuals, without exact rows and gross outliers."""

    def __init__(self, rows: Rows, mean: Floats, setting: Setting) -> None:
        self.setting = setting
        observed = Observed.of(rows, mean, setting.is_rate)
        self.reach = bulk_reach(np.abs(observed.residual))
        tame = ~is_gross(observed, self.reach)
        noisy = tame & (rows.status == OK)
        self.is_noisy = noisy.sum() >= 5
        if not self.is_noisy:
            # Exact rows still show the spread of effects, which rows without data need.
            least = 1e-12 * (float(np.mean(observed.residual[tame] ** 2)) or 1e-100)
            observed, noisy = replace(observed, variance=observed.variance + least), tame
        self.covariates, self.rows = rows.take(noisy), observed.take(noisy)

    def prior(self, name: str, mixture: Mixture, rows: Observed, **more: Any) -> Prior:
        """The prior with this mixture, which was fitted to `rows`."""
        doubt = np.empty(0)
        if len(mixture.weights) == 1 and len(rows) < 50_000:
            best = float(mixture.variances[0])

            def deviance(values: Floats) -> Floats:
                return -2 * np.array([Mixture.single(value).score(rows) for value in values])

            doubt = plausible_variances(deviance, best, resolution(rows, best), len(rows))
        inputs = self.inputs if more else None
        return Prior(name, "", mixture, self.reach, doubt=doubt, inputs=inputs, **more)

    @cached_property
    def single(self) -> Mixture:
        """The likeliest prior of one component."""
        return fit_single(self.rows)

    @cached_property
    def noise_tie(self) -> str | None:
        if self.setting.is_rate:
            return None
        return tie_evidence(self.rows.estimate, self.rows.variance, self.covariates.numbers)

    @cached_property
    def inputs(self) -> SurfaceInputs:
        rows, typical = self.rows, typical_noise(self.covariates, self.setting.is_rate)
        scale = float(np.sqrt(rows.mean.var() + np.median(rows.variance)))
        return SurfaceInputs(float(np.median(rows.mean)), scale, typical)

    @cached_property
    def surfaces(self) -> SurfaceFitter:
        examples = self.inputs.examples(self.covariates, self.rows.mean)
        return SurfaceFitter(examples, self.rows, self.setting.level_counts, self.setting.folds)


class PriorRule(Protocol):
    def __call__(self, evidence: Evidence) -> Prior:
        """Fit a prior. One named "normal" then takes its variance from all rows' summary."""


def fit_single(rows: Observed) -> Mixture:
    typical = float(np.median(rows.variance / rows.spread))
    least = min(resolution(rows), typical) * 1e-3
    most = max(float(np.max(rows.residual**2 / rows.spread)), 10 * least)
    if rows.trials is not None:
        most = min(most, 0.98)

    def loss(log_variance: float) -> float:
        return -Mixture.single(np.exp(log_variance)).score(rows)

    grid = np.linspace(np.log(least), np.log(most), 12)
    best = int(np.argmin([loss(point) for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return Mixture.single(np.exp(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-4}).x))


def refit(rows: Observed, mixture: Mixture) -> Mixture:
    if len(mixture.weights) == 1:
        return fit_single(rows)
    return fit_mixture(rows, mixture, free_offsets=not mixture.is_centred)


def plausible_variances(
    deviance: Callable[[Floats], Floats], best: float, error: float, rows: int
) -> Floats:
    """The means of equally likely slices of A's posterior, under a flat prior on A ≥ 0."""
    steps = np.sinh(np.linspace(-np.arcsinh(min(best / error, 8)), np.arcsinh(10 + 400 / rows), 61))
    edges = np.maximum(best + error * steps, 0)
    deviances = deviance((edges[1:] + edges[:-1]) / 2)
    mass = np.exp((deviances.min() - deviances) / 2) * np.diff(edges)
    levels = (np.arange(DOUBT_NODES * 20) + 0.5) / (DOUBT_NODES * 20)
    quantiles = np.interp(levels, np.append(0, np.cumsum(mass)) / mass.sum(), edges)
    return np.asarray(quantiles.reshape(DOUBT_NODES, -1).mean(axis=1))
