"""Estimates whose stated errors follow their own noise, as those of skewed means and totals do.

A lucky draw then raises the estimate and its error together. Weights from such errors favour the
unlucky rows, and bias every result. So, as for counts, the variance is taken at the prior mean m:
σ² = c·mᵖ/n. The noise is far from Gaussian, so the prior stays normal and the rule linear, which
needs only these moments. No form of input gives this family: `with_tie` finds it in the rows.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebdask.base.arrays import Floats
from ebdask.model.noise.gaussian import Gaussian, normal_posterior
from ebdask.model.noise.poisson import Poisson
from ebdask.model.noise.protocol import (
    OK,
    PRIOR_ONLY,
    AnyRows,
    Distributions,
    Estimates,
    Noise,
    RiskTerms,
)
from ebdask.model.noise.ties import exact_tie, rank_correlation

#: Rows that show a tie, and the fewest that can.
EXAMINED_ROWS, LEAST_ROWS = 4_000, 60
#: The errors are tied if their rank correlation with the residuals is at least this, and if their
#: weights would move the results by this share of the posterior sd, and by so many standard errors.
LEAST_CORRELATION, LEAST_BIAS, BIAS_Z = 0.4, 0.1, 2.0
#: Without sizes, σ² must grow with at least this power of estimates that are mostly within 10σ.
LEAST_OWN_POWER, MOST_Z = 0.7, 10.0
#: A mean of amounts has z ≥ 1 by nature. Above that, a floor has this share of rows just over it.
LEAST_FLOOR, FLOOR_WIDTH, CROWDED = 1.2, 0.25, 0.05
#: p is 1 for sums of like amounts, and 2 if the amounts grow with their mean.
POWERS, USUAL_POWER, POWER_SD = np.linspace(0, 2, 21), 1.5, 0.5
#: Without sizes, the fitted variances were off by about this share in simulations.
ERROR_WITHOUT_SIZES = 0.15
#: A prior mean counts as at least this share of the typical one.
LEAST_LEVEL = 0.1
#: A row whose own variance is this many times the fitted one is of another kind, and keeps its own.
MOST_EXCESS = 100.0


class Tied(Gaussian):
    """The rows keep the ancillary columns of the family that parsed them."""

    stated = None
    has_normal_residuals = False

    @property
    def squares_are_sufficient(self) -> bool:
        """So A comes from the same rows as c, and an outlier adds alike to the scatter and to c."""
        return False

    @property
    def note(self) -> str:
        size = "size" if self.parameters["has_sizes"] else "error relative to its estimate"
        return (
            "The standard errors follow the noise of their own estimates, as for skewed data, "
            "which would bias the results. So each row's 'se' is fitted from its prior mean and "
            f"its {size}."
        )

    def corrected(self, rows: AnyRows, mean: Floats | float) -> AnyRows:
        level = self._level(mean) ** self.parameters["power"]
        fitted, own = self.parameters["factor"] * level * self._inverse_size(rows), _own(rows)
        variance = np.where(own > MOST_EXCESS * fitted, own, fitted)
        has_data = rows.status != PRIOR_ONLY
        status = np.where(has_data, np.int8(OK), rows.status)
        dispersion = np.where(has_data, variance, rows.dispersion)
        return replace(rows, dispersion=dispersion, status=status, noise=self)

    def prior_unit(self, rows: Estimates, mean: Floats) -> Floats:
        """Amounts differ from their prior means by a factor."""
        return self._level(mean) ** 2

    def inverse_sizes(self, rows: Estimates) -> Floats | None:
        return 1 / rows.ancillary[2] if self.parameters["has_sizes"] else None

    def kurtosis_scores(self, standardised: Floats) -> None:
        return None

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        """For amounts a gamma, whose variance follows its own mean as the noise follows μ."""
        if not (typical := self.parameters["typical"]):
            return super().posterior(rows, mean, variance)
        mean = np.where(variance > 0, typical * self._level(mean), mean)
        normals, kept = normal_posterior(rows.estimate, rows.dispersion, mean, variance)
        power, level = max(self.parameters["power"], 1), np.maximum(mean, 1e-9 * typical)
        means = np.maximum(normals.means, 1e-9 * typical)
        # The divisor is the factor's mean over rows, to second order.
        factor = (means / level) ** power
        factor /= 1 + power * (power - 1) / 2 * (1 - kept) * variance / level**2
        return Poisson("poisson", {}).conjugate(means, normals.variances * factor), kept

    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """A row's own s² is unbiased, and rises with its squared error."""
        fitted, scatter = rows.dispersion, self.parameters["scatter"]
        slope = np.minimum(variance / fitted, 1)
        if not rows.ancillary:
            return RiskTerms(fitted, fitted, scatter * fitted**2, slope)
        own = np.where(np.isnan(own := _own(rows)), fitted, own)
        return RiskTerms(own, fitted, 2 * fitted * own, slope)

    def stein_slope(
        self, rows: AnyRows, rule: Callable[[AnyRows], Floats], derivative: Floats
    ) -> Floats:
        """A gamma's variance does not give the slope, but the rule is linear, so any step does."""
        step = 0.1 * np.sqrt(rows.dispersion)
        return (rule(replace(rows, estimate=rows.estimate + step)) - rule(rows)) / step

    def _level(self, mean: Floats | float) -> Floats:
        """The prior mean over the typical one. It is 1 unless the estimates are amounts."""
        if not (typical := self.parameters["typical"]):
            return np.ones(np.shape(mean))
        return np.asarray(np.maximum(mean / typical, LEAST_LEVEL))

    def _inverse_size(self, rows: Estimates) -> Floats:
        """Without a size: σ² over the power of its estimate that it grows with, or the usual."""
        if self.parameters["has_sizes"]:
            return 1 / rows.ancillary[2]
        with np.errstate(all="ignore"):
            grown = (rows.estimate / self.parameters["typical"]) ** self.parameters["own_power"]
            found = _own(rows) / grown
        return np.where(np.isfinite(found) & (found > 0), found, self.parameters["usual"])


def with_tie(rows: Estimates, mean: Floats | float) -> Noise | None:
    """The family for these rows if their errors are tied to their noise enough to matter."""
    has_sizes = bool(rows.noise.parameters["has_sizes"])
    has_data, mean = rows.status != PRIOR_ONLY, mean + np.zeros(len(rows))
    some, at = rows.head(EXAMINED_ROWS), mean[:EXAMINED_ROWS]
    is_noisy = (some.status == OK) & (_own(some) > 0)
    some, at = some.where(is_noisy), at[is_noisy]
    is_amount = rows.estimate.min(initial=0) >= 0
    if len(some) < LEAST_ROWS or not (has_sizes or is_amount):
        return None
    # Rows that were kept for significance have a like tie. Their z values crowd at a floor.
    z = np.abs(some.estimate) / np.sqrt(_own(some))
    has_a_floor = z.min() > LEAST_FLOOR and np.mean(z < z.min() + FLOOR_WIDTH) > CROWDED
    if has_a_floor and rows.estimate.all():
        return None
    per_unit = _own(some) * (some.ancillary[2] if has_sizes else 1)
    correlation = rank_correlation(per_unit, some.estimate - at)
    if (abs(correlation) if has_sizes else correlation) < LEAST_CORRELATION:
        return None
    typical = float(rows.estimate[has_data].mean()) if is_amount and correlation > 0 else 0.0
    parameters = {"has_sizes": float(has_sizes), "typical": typical}
    if not has_sizes:
        if not (growth := _growth_with_estimate(some, typical)):
            return None
        parameters |= growth
    found = _fitted(Tied("tied", parameters), rows.where(has_data), mean[has_data])
    return found if _weights_are_biased(some, at, found) else None


def _own(rows: Estimates) -> Floats:
    """The stated variance, before any moderation."""
    return rows.ancillary[0] if rows.ancillary else rows.dispersion


def _growth_with_estimate(rows: Estimates, typical: float) -> dict[str, float] | None:
    """None if it is too slow, or follows a formula whose own family the user should ask for."""
    positive = rows.where(rows.estimate > 0)
    if len(np.unique(positive.estimate)) < 3 or (len(positive) == len(rows) and exact_tie(rows)):
        return None
    logs, own = np.log(positive.estimate / typical), _own(positive)
    power = float(np.polyfit(logs, np.log(own), 1)[0])
    if power < LEAST_OWN_POWER or np.median(positive.estimate**2 / own) > MOST_Z**2:
        return None
    usual = float(np.mean(own / np.exp(power * logs)))
    return {"own_power": power, "usual": usual, "relative_error": ERROR_WITHOUT_SIZES}


def _fitted(blank: Tied, rows: Estimates, mean: Floats) -> Tied:
    """p by a gamma quasi-likelihood. Then c and A, so that σ² and s² agree under A's weights."""
    is_stated = np.isfinite(_own(rows))
    rows, mean = rows.where(is_stated), mean[is_stated]
    own, level, inverse_size = _own(rows), blank._level(mean), blank._inverse_size(rows)
    ratios = (own / inverse_size)[:EXAMINED_ROWS] / level[:EXAMINED_ROWS] ** POWERS[:, None]
    logs = -np.log(ratios.mean(axis=1)) - POWERS * np.log(level[:EXAMINED_ROWS]).mean()
    logs *= ratios.shape[1] / max(
        float(np.min(ratios.var(axis=1) / ratios.mean(axis=1) ** 2)), 0.01
    )
    power = float(softmax(logs - ((POWERS - USUAL_POWER) / POWER_SD) ** 2 / 2) @ POWERS)

    shape, unit, squares = inverse_size * level**power, level**2, (rows.estimate - mean) ** 2
    factor, prior_variance = float(np.median(own[own > 0] / shape[own > 0])), 0.0
    for _ in range(12):
        is_usual = own <= MOST_EXCESS * factor * shape
        weight = is_usual * unit / (prior_variance * unit + factor * shape) ** 2
        factor = float(weight @ own / (weight @ shape))
        least = 0.01 * factor * float(np.mean(shape / unit))
        prior_variance = max(float(weight @ (squares - own) / (weight @ unit)), least)
    scatter = 2 + float(np.mean((own / (factor * shape) - 1) ** 2, where=is_usual))
    found = {"power": power, "factor": factor, "prior_variance": prior_variance, "scatter": scatter}
    return replace(blank, parameters={**blank.parameters, **found})


def _weights_are_biased(rows: Estimates, mean: Floats, tied: Tied) -> bool:
    """By how far shrinking with the stated variances would move the rows' mean."""
    variance = tied.parameters["prior_variance"] * tied.prior_unit(rows, mean)
    fitted = tied.corrected(rows, mean).dispersion
    own_kept, kept = (noise / (variance + noise) for noise in (rows.dispersion, fitted))
    residual = rows.estimate - mean
    moves = (own_kept - kept - np.mean(own_kept - kept)) * (residual - residual.mean())
    least = max(
        LEAST_BIAS * np.sqrt(np.mean(kept * variance)), BIAS_Z * moves.std() / len(rows) ** 0.5
    )
    return bool(abs(moves.mean()) > least)


FAMILY = Tied
