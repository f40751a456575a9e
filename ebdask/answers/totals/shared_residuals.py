"""What the rows of a `group` share, when no control says so: their noise, their effects, or both.

Two rows' standardised residuals have the expected product c·eᵢ·eⱼ + d·nᵢ·nⱼ, where e² and n² are
the shares of the effect and of the noise in a residual's variance. The correlations c and d can be
told apart only as far as rows differ in their precision.
"""

from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats

#: Values of c/(c + d) that are tried.
SHARES = np.linspace(0, 1, 41)
#: One is plausible within this many standard errors of the best fit.
PLAUSIBLE_Z = 2.5


class SharedResiduals(NamedTuple):
    """Sums over the ordered pairs of rows within groups."""

    pairs: float
    #: Of the residuals' products: as they are, times eᵢ·eⱼ, and times nᵢ·nⱼ.
    products: float
    with_effects: float
    with_noise: float
    #: Of (eᵢ·eⱼ)², (nᵢ·nⱼ)², and eᵢ·eⱼ·nᵢ·nⱼ.
    effect_squares: float
    noise_squares: float
    effect_by_noise: float

    def covariance(self, error_parts: Floats, of_prior: Floats, design_effect: float) -> Floats:
        """For each total, the greatest that a plausible c and d would add to its variance.

        `error_parts` has what c = 1 would add, and then what d = 1 would. `of_prior` is the
        variance that the same groups add through the fitted prior. That error has the sign of
        their shared noise, and so adds to it; it makes up for part of their shared effects.
        """
        mix = np.array([SHARES, 1 - SHARES])
        gram = (
            [self.effect_squares, self.effect_by_noise],
            [self.effect_by_noise, self.noise_squares],
        )
        fitted = np.maximum([self.with_effects, self.with_noise] @ mix, 0)
        size = fitted / np.maximum(np.sum(mix * (np.array(gram) @ mix), axis=0), 1e-12)
        # Each pair counts twice, and a group's products vary together by the design effect squared.
        excess = 2 * (PLAUSIBLE_Z * design_effect) ** 2
        is_plausible = size * fitted >= np.max(size * fitted) - excess
        # The covariance is near linear between the two most different plausible values.
        ends = np.flatnonzero(is_plausible)[[0, -1]]
        parts = np.minimum(size * mix, 1)[:, ends, None] * error_parts[:, None]
        with_effects, with_noise = np.sqrt(parts.clip(0) * mix[:, ends, None] * of_prior)
        return np.asarray(np.max(parts.sum(axis=0) + 2 * (with_noise - with_effects), axis=0))
