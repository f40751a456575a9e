"""Where a family's effects can lie, and all that follows from that alone."""

from typing import TYPE_CHECKING

import numpy as np

from ebdask.base.arrays import Floats

if TYPE_CHECKING:
    from ebdask.model.noise.protocol import Estimates


class EffectSpace:
    """Where effects can lie. Here that is the whole real line; `counts.py` has rates."""

    support = -np.inf, np.inf

    def typical_effect(self, rows: "Estimates") -> float:
        """Learners centre the estimates on it, and weight them by φ·V(it)."""
        return float(np.median(rows.estimate))

    def pooled_dispersion(self, rows: "Estimates") -> float:
        """The φ of all these rows' events together. It is 0 where no events are counted."""
        return 0.0

    def as_prior_mean(self, predicted: Floats, typical: float, pooled_dispersion: float) -> Floats:
        """Predictions kept in range, by the training rows' typical effect and pooled dispersion."""
        return predicted

    def off_the_edge(self, effect: Floats, dispersion: Floats) -> Floats:
        """An estimate at which the noise's variance is not 0."""
        return effect

    def expected_events(self, effect: Floats, dispersion: Floats) -> Floats:
        """About the expected events, or the failures if those are fewer. Infinite if uncounted."""
        return np.full(len(effect), np.inf)

    def outlier_limit(self, usual: float) -> float:
        """The standard deviations beyond which an estimate is distrusted, given the usual limit."""
        return usual

    def link(self, mean: Floats) -> Floats:
        """To the scale on which effects add up."""
        return mean

    def link_slope(self, mean: Floats) -> Floats | float:
        return 1.0

    def linked_centre(self, mean: Floats, variance: Floats | float) -> Floats:
        """The centre of a normal of this variance along the link, if its effects average `mean`."""
        return mean

    def mean_of_linked(self, centre: Floats, variance: Floats | float) -> Floats:
        """The inverse of `linked_centre`."""
        return centre

    def shifted(self, mean: Floats, variance: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """The moments of a prior whose mean is moved by about `shift`, staying in range."""
        return mean + shift, variance

    def shift_between(self, mean: Floats, moved: Floats) -> Floats:
        """The shift that takes one mean to the other."""
        return moved - mean

    def offset_bounds(self, usual: list[tuple[float, float]]) -> list[tuple[float, float]]:
        """On how far a search may move each of a prior's components from the prior mean."""
        return usual

    def variance_bounds(self, least: float, most: float, room: float) -> tuple[float, float]:
        """For the search for A, from those that residuals suggest. See `room_variance`."""
        return least, most

    def log_variance_weight(self, variance: float) -> float:
        """Added to A's log posterior before its mode is found."""
        return 0.0
