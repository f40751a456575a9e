"""Whether a shape in the residuals lies in the noise, where a prior would take it for signal.

Effects show their shape most in the precise rows, and noise in the others. And effects cannot give
the estimates an edge or a gap that is sharper than σ. So a rich prior is compared with one shape
for all standardised residuals.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ebdask.base.arrays import Integers
from ebdask.model.noise import noise_of
from ebdask.model.priors.heavy_tailed import TAILS_GAIN, tails_if_better
from ebdask.model.priors.mixture import fit_one_component
from ebdask.model.priors.sample import Candidate
from ebdask.model.priors.shape import with_any_shape
from ebdask.model.priors.sparse import has_nulls
from ebdask.model.rows import Observed

#: A difference in log-likelihood that settles the matter.
CLEAR_MARGIN = 5.0
#: A long tail is as usual in noise as in effects, and costs more if it is taken for theirs. So it
#: stays in doubt unless effects explain it this much better. Flat or humped noise is rare.
LONG_TAIL_MARGIN = 1.0
#: With a long tail. It leaves room for chance below the normal distribution's 3.
LEAST_KURTOSIS = 2.7


def source_of_shape(
    rich: Candidate, inner_part: Integers, point_mass: Callable[[], Candidate | None]
) -> Literal["effects", "noise", "either"]:
    rows = rich.rows
    if np.isfinite(rows.noise.space.support).any():  # The noise of counts is known exactly.
        return "effects"
    total = fit_one_component(rows).variances[0] * rows.spread + rows.noise_variance
    standardised, zeros = rows.residual / np.sqrt(total), np.zeros(len(rows))
    # A quarter of the usual noise smooths the shape, and leaves the rest of it to the mixture.
    noise = zeros + np.median(rows.noise_variance / total) / 4
    alike = Observed(standardised, noise, [], rows.status, noise_of("gaussian"), rows.fold, zeros)
    symmetric = tails_if_better(Candidate(fit_one_component(alike), alike), TAILS_GAIN)
    needed = LONG_TAIL_MARGIN if rich.mixture.is_centred else 0
    if (misshapen := with_any_shape(symmetric, inner_part, needed)) is None:
        return "effects"
    log_likelihood = misshapen.log_likelihood - np.log(total).sum() / 2
    lead = log_likelihood - rich.log_likelihood
    # If σ hardly varies, the two fit alike whatever the truth.
    varies = np.ptp(rows.noise_variance) > 0.5 * rows.noise_variance.min()
    has_long_tail = np.mean(standardised**4) > LEAST_KURTOSIS * np.mean(standardised**2) ** 2
    if lead < (-LONG_TAIL_MARGIN if varies and has_long_tail else CLEAR_MARGIN):
        return "effects"
    # A few large effects look skewed by chance, and then a point mass fits as well, in sample.
    in_sample, sparse = log_likelihood + misshapen.optimism, point_mass()
    if sparse and has_nulls(sparse) and sparse.log_likelihood > in_sample - CLEAR_MARGIN:
        return "effects"
    return "noise" if lead > CLEAR_MARGIN else "either"
