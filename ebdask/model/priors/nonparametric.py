"""`prior="nonparametric"`: a smooth mixture of any shape about m(x), times any varying spread."""

from ebdask.model.priors.heavy_tailed import TAILS_GAIN, tails_if_better
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import ASKED_FOR, ResidualSample
from ebdask.model.priors.shape import with_any_shape
from ebdask.model.priors.sparse import null_variance, point_mass_if_as_good, point_mass_if_plausible
from ebdask.model.priors.varying import FIRST_GAIN, with_spread


def fit_nonparametric(sample: ResidualSample) -> Prior:
    """As `auto`, but any gain on held-out rows admits a shape, and the noise is taken on trust."""
    best = tails_if_better(sample.one_component, TAILS_GAIN)
    if (varied := with_spread(sample, best)).log_likelihood > best.log_likelihood + FIRST_GAIN:
        best = varied
    reason = f"{ASKED_FOR} No shape fits better out of fold than a symmetric one."
    if shaped := with_any_shape(best, sample.covariates.inner_part, needed=0):
        best, reason = shaped, ASKED_FOR
    is_normal = best is sample.one_component
    if not is_normal and (
        sparse := point_mass_if_as_good(sample, point_mass_if_plausible(sample), best)
    ):
        reason = f"{ASKED_FOR} It includes a point mass at zero."
        return sample.prior("nonparametric", sparse, reason, null_variance(sample))
    return sample.prior("nonparametric", best, reason)
