"""Z is a mean of n = `count` values whose standard deviation is s = `sd`.

An s from few values is unsteady, so it is moderated (Smyth, 2004): the rows' variances get a scaled
inverse chi-squared prior, with `degrees` of freedom d₀ and `scale` s₀², fitted to the table. The
moderated variance is then taken as known, and the noise as Gaussian.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln

from ebdask.arrays import Floats
from ebdask.errors import InputError
from ebdask.noise.gaussian import Gaussian
from ebdask.noise.protocol import MOST_COUNTED, Estimates, InputColumns

#: The range of d₀: from almost no pooling to almost complete pooling.
LEAST_DEGREES, MOST_DEGREES = 0.5, 1000


class Moderated(Gaussian):
    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        """Until the prior is fitted, φ takes each value's variance as 1. One value needs no s."""
        estimate, squared_sd, _ = super().parse(columns)
        count = columns.non_negative("count", "Counts")
        columns.forbid(count > MOST_COUNTED, "count", "huge value", "Counts cannot exceed 1e15.")
        has_sd = np.isfinite(squared_sd) | (np.isnan(squared_sd) & (count <= 1))
        is_known = has_sd & (count > 1 / MOST_COUNTED)
        return estimate, 1 / np.where(is_known, count, np.nan), [squared_sd, count]

    def _standard_deviation(self, columns: InputColumns) -> Floats:
        return columns.non_negative("sd", "Standard deviations")

    def fitted(self, sample: Estimates) -> "Moderated":
        degrees, scale = _fit_variance_prior(*sample.ancillary)
        return replace(self, parameters={"degrees": degrees, "scale": scale})

    def dispersion(self, parsed: Estimates) -> Floats:
        """The posterior mean (d₀s₀² + ds²)/(d₀ + d − 2), with d = n − 1, divided by n.

        limma divides by d₀ + d, and then uses a t distribution. A Gaussian needs the mean.
        """
        squared_sd, count = parsed.ancillary
        prior_degrees, scale = self.parameters["degrees"], self.parameters["scale"]
        with np.errstate(all="ignore"):
            own_degrees = np.maximum(count - 1, 0)
            squares = prior_degrees * scale + np.where(count > 1, own_degrees * squared_sd, 0)
            degrees = prior_degrees + own_degrees
            # That mean is infinite at 2 degrees of freedom, so below 4 the divisor is held up.
            return squares / np.maximum(degrees - 2, degrees / 2) / count

    def inverse_sizes(self, rows: Estimates) -> Floats:
        _, count = rows.ancillary
        return 1 / np.where(count > 0, count, np.nan)


def _fit_variance_prior(squared_sd: Floats, count: Floats) -> tuple[float, float]:
    """d₀ and s₀² by maximum likelihood, under which s²/s₀² ~ F(n − 1, d₀)."""
    stated = squared_sd[np.isfinite(squared_sd)]
    if len(stated) and stated.min() == stated.max() > 0:
        return 1e12, float(stated[0])  # One s for all rows is known, not estimated.
    informative = (count > 1) & np.isfinite(squared_sd)
    if not np.any(squared_sd[informative] > 0):
        raise InputError(
            "No row has a count above 1 and a positive sd, so the noise is unknown. "
            "Give 'sd' as one number, or give 'se'."
        )
    unit = float(np.median(squared_sd[informative & (squared_sd > 0)]))
    degrees = count[informative] - 1
    squares = degrees * squared_sd[informative] / unit

    def loss(logs: Floats) -> float:
        prior_degrees, prior_squares = np.exp(logs[0]), np.exp(logs[0] + logs[1])
        total = (prior_degrees + degrees) / 2
        own = gammaln(total) - total * np.log(prior_squares + squares)
        shared = prior_degrees / 2 * np.log(prior_squares) - gammaln(prior_degrees / 2)
        return -float(own.mean() + shared)

    bounds = [(np.log(LEAST_DEGREES), np.log(MOST_DEGREES)), (-8, 8)]
    best = minimize(loss, [np.log(5), 0], method="Nelder-Mead", bounds=bounds).x
    return float(np.exp(best[0])), unit * float(np.exp(best[1]))


FAMILY = Moderated
