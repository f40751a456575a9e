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
#: One is plausible within this of the least sum of squares. Each pair counts twice, so that is
#: about 1.4 standard errors.
PLAUSIBLE_EXCESS = 4.0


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

    def covariance(self, error_parts: Floats) -> Floats:
        """For each total, the greatest that a plausible c and d would add to its variance.

        `error_parts` has what c = 1 would add, and then what d = 1 would.
        """
        mix = np.array([SHARES, 1 - SHARES])
        gram = (
            [self.effect_squares, self.effect_by_noise],
            [self.effect_by_noise, self.noise_squares],
        )
        fitted = np.maximum([self.with_effects, self.with_noise] @ mix, 0)
        size = fitted / np.maximum(np.sum(mix * (np.array(gram) @ mix), axis=0), 1e-12)
        is_plausible = size * fitted >= np.max(size * fitted) - PLAUSIBLE_EXCESS
        # The covariance is near linear between the two most different plausible values.
        ends = np.minimum(size * mix, 1)[:, np.flatnonzero(is_plausible)[[0, -1]]]
        return np.asarray(np.max(ends.T @ error_parts, axis=0))
