"""`prior="varying"`: N(m(x), A(x)), where A may depend on σ and on m too."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ebdask.arrays import Floats
from ebdask.priors.mixture import Mixture, resolution
from ebdask.priors.observed import Observed
from ebdask.priors.prior import Evidence, Prior, refit
from ebdask.priors.surface import STEPS, Surface


def fit_varying(evidence: Evidence) -> Prior:
    surface, rows, mixture = fit_spread(evidence, evidence.single)
    return evidence.prior("varying", mixture, rows, spread=surface)


def spread_promise(evidence: Evidence, mixture: Mixture) -> float:
    return evidence.surfaces.promise(*_problem(evidence.rows, mixture))


def fit_spread(evidence: Evidence, mixture: Mixture) -> tuple[Surface, Observed, Mixture]:
    """The surface, the rows with its out-of-fold values, and the mixture that suits them."""
    rows = replace(evidence.rows, log_spread=np.zeros(len(evidence.rows)))
    best = None
    for _ in range(STEPS):
        assert rows.log_spread is not None
        surface, values = evidence.surfaces.step(*_problem(rows, mixture), rows.log_spread)
        rows = replace(rows, log_spread=values)
        mixture = refit(rows, mixture)
        score = mixture.score(rows)
        if best is not None and score < best[0] + 0.5:
            break
        best = score, surface, rows, mixture
    assert best is not None
    return best[1:]


def _problem(rows: Observed, mixture: Mixture) -> tuple[Callable[[Floats], Floats], Floats]:
    """The log-likelihoods as a function of the log spread, and the shape of its information."""
    if len(mixture.weights) == 1:
        # At A = 0 a factor on A changes nothing, so no slope would lead away from it.
        mixture = Mixture.single(max(float(mixture.variances[0]), resolution(rows)))
    variances = mixture.variances[:, None] * rows.spread
    information = mixture.weights @ (variances / (variances + rows.variance)) ** 2
    return lambda values: mixture.log_likelihoods(replace(rows, log_spread=values)), information
