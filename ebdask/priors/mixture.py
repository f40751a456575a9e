"""Mixtures of a few components about the prior mean, fitted by maximum likelihood."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from ebdask.arrays import Floats, stored
from ebdask.priors.observed import Observed


@stored
@dataclass(frozen=True)
class Mixture:
    """Component k has mean `slope`·m + offset·√spread, and variance `variances[k]`·spread."""

    weights: Floats
    variances: Floats
    offsets: Floats = field(default_factory=lambda: np.zeros(1))
    slope: float = 1.0
    #: Whether component 0 is instead a point mass at zero.
    has_null: bool = False

    @staticmethod
    def single(variance: float) -> "Mixture":
        return Mixture(np.ones(1), np.array([variance]))

    @property
    def is_centred(self) -> bool:
        return not self.has_null and not self.offsets.any()

    def components(self, rows: Observed) -> tuple[Floats, Floats, Floats]:
        """Log weights, means and variances: a row for each component, broadcastable to the rows."""
        spread, log_weights = rows.spread, np.log(self.weights)[:, None]
        variances, centres = self.variances[:, None] * spread, rows.mean[None]
        if not self.is_centred:
            centres = self.slope * centres + self.offsets[:, None] * np.sqrt(spread)
        if self.has_null:
            centres[0] = 0
            if rows.tilt is not None:
                log_weights = log_weights + (np.arange(len(self.weights)) > 0)[:, None] * rows.tilt
                log_weights -= normalise(log_weights)[1]
        return log_weights, centres, variances

    def log_likelihoods(self, rows: Observed) -> Floats:
        log_weights, centres, variances = self.components(rows)
        return normalise(log_weights + rows.log_marginal(centres, variances))[1]

    def score(self, rows: Observed) -> float:
        return float(self.log_likelihoods(rows).sum())


def normalise(logs: Floats) -> tuple[Floats, Floats]:
    """Shares that add to 1 down each column, and the log of each column's total."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    shares /= total
    return shares, top + np.log(total)


def resolution(rows: Observed, variance: float = 0.0) -> float:
    """The standard error of a prior variance near `variance`, as the rows could estimate it."""
    total = variance + rows.variance / rows.spread
    least = total.min()
    return float(least * np.sqrt(2 / np.sum((least / total) ** 2)))


def fit_mixture(rows: Observed, start: Mixture, *, free_offsets: bool = False) -> Mixture:
    """Climb from `start`. A weak pull toward it settles what the data leave open."""
    count, null = len(start.weights), int(start.has_null)
    typical = float(np.median(rows.variance / rows.spread))
    # A component narrower than the data can resolve would only make intervals overconfident.
    floor = min(resolution(rows), typical) * (1.0 if count > 1 else 1e-3)
    unit = np.sqrt(start.variances + typical)
    root_spread = np.sqrt(rows.spread)
    slope_unit = float(unit[-1] * np.mean(root_spread) / (np.sqrt(np.mean(rows.mean**2)) or 1))
    slope_unit = min(slope_unit, 3.0)
    is_slab = (np.arange(count) >= null).astype(float)
    origin = np.concatenate(
        [
            np.log(start.weights),
            np.log(np.maximum(start.variances, floor)),
            start.offsets * np.ones(count) / unit,
            [0],
        ]
    )
    pull = np.repeat([1 / 9, 1 / 6, 1, 1], [count, count, count, 1]) * (count > 1)

    def unpack(point: Floats) -> Mixture:
        logits, logs, offsets = point[:-1].reshape(3, count)
        weights, slope = normalise(logits)[0], start.slope + slope_unit * point[-1]
        return replace(
            start,
            weights=weights,
            variances=np.exp(logs) * is_slab,
            offsets=offsets * unit,
            slope=slope,
        )

    def loss(point: Floats) -> tuple[float, Floats]:
        log_weights, centres, variances = unpack(point).components(rows)
        marginal = rows.log_marginal(centres, variances)
        shares, totals = normalise(log_weights + marginal)
        by_centre, by_variance = rows.marginal_slopes(centres, variances, marginal)
        by_centre = by_centre * shares * is_slab[:, None] if free_offsets else np.zeros((count, 1))
        gradient = np.concatenate(
            [
                shares.sum(axis=1) - len(rows) * np.exp(log_weights).mean(axis=1),
                np.einsum("kn,kn->k", shares, by_variance) * is_slab,
                (by_centre * root_spread).sum(axis=1) * unit,
                [slope_unit * np.sum(by_centre * rows.mean) if null else 0],
            ]
        )
        moved = point - origin
        return float(pull @ moved**2 / 2 - totals.sum()) + baseline, pull * moved - gradient

    def scaled_loss(point: Floats) -> tuple[float, Floats]:
        value, gradient = loss(point)
        return value / scale, gradient / scale

    # The optimiser stops on a relative change, so the loss starts at zero whatever the units.
    baseline, scale = unpack(origin).score(rows), np.sqrt(len(rows))
    bounds = [(value - 15, value + 15) for value in origin]
    bounds[count : 2 * count] = [(np.log(floor), value + 25) for value in origin[count : 2 * count]]
    bounds[-1] = (-start.slope / slope_unit, 15)
    options = {"maxfun": 60, "ftol": 1e-5, "gtol": 1e-3}
    return unpack(minimize(scaled_loss, origin, jac=True, bounds=bounds, options=options).x)
