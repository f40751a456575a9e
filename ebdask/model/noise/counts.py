"""What the families of counted events share. Z is a rate, and φ one over its denominator."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ebdask.base.arrays import Floats, positions_by_code
from ebdask.model.noise.inputs import MISSING_COUNT, InputColumns, Oddity
from ebdask.model.noise.protocol import Distributions, Estimates, Noise, Sampling
from ebdask.model.noise.space import EffectSpace

#: A prior mean near 0 would overrule any event. It stays above this share of the overall rate.
LEAST_RATE_SHARE = 0.02
#: On the scale of the link. It only prevents overflow.
MOST_SHIFT = 20.0
BAND_ROWS, MOST_BANDS = 50, 20
FRACTIONAL = Oddity(
    "fractional count",
    "Weighted counts do not have the noise of as many events. Give 'dispersion': for a survey, "
    "the design effect times the weighted total over the respondents; or else 'estimate'. If the "
    "counts only came from rounded rates, set it to 1.",
    "unclear_noise",
    warning_share=0.05,
)


class Rates(EffectSpace, ABC):
    #: The greatest variance that a prior's component can have, over `Noise.prior_unit`.
    most_prior_variance: float

    def pooled_dispersion(self, rows: Estimates) -> float:
        return 1 / float(np.sum(1 / rows.dispersion))

    def typical_effect(self, rows: Estimates) -> float:
        pooled = float(np.average(rows.estimate, weights=1 / rows.dispersion))
        return float(self.with_half_an_event(pooled, self.pooled_dispersion(rows)))

    def as_prior_mean(self, predicted: Floats, typical: float, pooled_dispersion: float) -> Floats:
        """Training rows without an event do not show that the rate is 0."""
        corrected = np.asarray(self.with_half_an_event(predicted, pooled_dispersion))
        return self.within_support(corrected, typical)

    def off_the_edge(self, effect: Floats, dispersion: Floats) -> Floats:
        is_certain = self.variance_function(effect) <= 0
        return np.where(is_certain, self.with_half_an_event(effect, dispersion), effect)

    def expected_events(self, effect: Floats, dispersion: Floats) -> Floats:
        return np.asarray(self.variance_function(effect) / dispersion)

    def outlier_limit(self, usual: float) -> float:
        """Rare events lie far out by nature."""
        return np.inf

    def offset_bounds(self, usual: list[tuple[float, float]]) -> list[tuple[float, float]]:
        """A component that left the prior mean could cross a bound."""
        return [(0, 0)] * len(usual)

    def variance_bounds(self, least: float, most: float, room: float) -> tuple[float, float]:
        """Without an event, residuals are tiny whatever A is."""
        return min(least, 1e-3 * room), min(max(most, 100 * room), self.most_prior_variance)

    def log_variance_weight(self, variance: float) -> float:
        """This gives the mode of log A, which is never at A = 0."""
        return float(np.log(variance))

    def shifted(self, mean: Floats, variance: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Along the canonical link, whose slope is 1/V."""
        if not shift.any():
            return mean + shift, variance
        before = self.variance_function(mean)
        moved = self.inverse_link(self.link(mean) + (shift / before).clip(-MOST_SHIFT, MOST_SHIFT))
        return moved, variance * (self.variance_function(moved) / before) ** 2

    def shift_between(self, mean: Floats, moved: Floats) -> Floats:
        return np.asarray((self.link(moved) - self.link(mean)) * self.variance_function(mean))

    def link_slope(self, mean: Floats) -> Floats:
        return np.asarray(1 / self.variance_function(mean))

    @abstractmethod
    def link(self, mean: Floats) -> Floats: ...

    @abstractmethod
    def inverse_link(self, linked: Floats) -> Floats: ...

    @abstractmethod
    def within_support(self, predicted: Floats, typical_effect: float) -> Floats: ...

    @abstractmethod
    def variance_function(self, mean: Any) -> Any: ...

    @abstractmethod
    def with_half_an_event(self, rate: Floats | float, dispersion: Floats | float) -> Any:
        """The posterior mean under Jeffreys' prior, given an estimate with this dispersion."""


class CountNoise(Noise):
    space: ClassVar[Rates]
    #: The options that hold the count, and its denominator.
    count_option: ClassVar[str]
    size_option: ClassVar[str]

    def read(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        found = super().read(columns)
        counts, sizes = (columns.numbers(name) for name in (self.count_option, self.size_option))
        if not self.withheld:
            columns.remark(np.isnan(counts) & (sizes > 0), self.count_option, MISSING_COUNT)
        if "dispersion" not in columns.given and "fits_dispersion" not in self.parameters:
            columns.remark(np.abs(counts - counts.round()) > 1e-3, self.count_option, FRACTIONAL)
        return found

    @abstractmethod
    def log_constant(self, rows: Estimates) -> Floats:
        """The term in the count that `log_marginal` leaves out."""

    def variance_function(self, mean: Any) -> Any:
        return self.space.variance_function(mean)

    def scatter(self, rows: Estimates, mean: Floats) -> tuple[Floats, Floats]:
        """A prior mean that is too low would understate the noise, so means are recalibrated."""
        count = int(np.clip(len(rows) // BAND_ROWS, 1, MOST_BANDS))
        band = np.searchsorted(np.quantile(mean, np.arange(1, count) / count), mean)
        found = np.empty(len(rows))
        for _, members in positions_by_code(band):
            some, given = rows.take(members), mean[members]
            usual = np.average(given, weights=1 / some.dispersion)
            shift = self.space.link(np.array([self.space.typical_effect(some), usual])) @ [1, -1]
            found[members] = self.space.inverse_link(self.space.link(given) + shift)
        return super().scatter(rows, found)

    def inverse_sizes(self, rows: Estimates) -> Floats:
        return rows.dispersion

    def sampling(self, parsed: Estimates, effect: Floats) -> Sampling:
        return Sampling(
            self.variance_function(effect) * parsed.dispersion, None, 1 / parsed.dispersion
        )

    def lift_family(self, is_relative: bool) -> str:
        return "lift"


def softly_above(values: Floats, typical: float) -> Floats:
    """Values under twice the floor bend toward it, with a continuous slope."""
    floor = LEAST_RATE_SHARE * typical
    bent = floor * (1 + np.exp(np.minimum(values / floor - 2, 0)))
    return np.where(values > 2 * floor, values, bent)


def with_point_mass(logs: Floats, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
    """These log likelihoods, made exact for a component at zero: any event rules it out."""
    is_point = (mean == 0) & (variance == 0)
    return np.where(is_point, np.where(rows.estimate > 0, -np.inf, 0), logs)


def cantelli_bracket(
    components: Distributions, probability: Floats | float, support: tuple[float, float]
) -> tuple[Floats, Floats]:
    means, variances = components.means, components.variances
    low = means - np.sqrt(variances * (1 - probability) / probability)
    high = means + np.sqrt(variances * probability / (1 - probability))
    return low.min(axis=0).clip(*support), high.max(axis=0).clip(*support)
