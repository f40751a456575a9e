"""The one rule for an estimate that lies too far out to be believed."""

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.protocol import Noise
from ebdask.model.rows import Observed

#: So far beyond the bulk, a slip of units or of entry is likelier than a heavy tail.
GROSS = 30.0
#: A row this many bulk radii out does not train. That costs it nothing, since it is still shrunk,
#: so the bar is lower than for a gross outlier.
TRAINING_OUTLIER = 12.0


def bulk_radius(deviation: Floats) -> float:
    """The largest |deviation| once the farthest 2% are set aside: at least 5, at most a third."""
    set_aside = min(max(len(deviation) // 50, 5), len(deviation) // 3)
    return float(np.partition(np.abs(deviation), -1 - set_aside)[-1 - set_aside])


def is_outlier(
    noise: Noise, deviation: Floats, noise_variance: Floats, radius: float, times: float
) -> Mask:
    """|deviation| > times·√(radius² + σ²), where `radius` is that of the bulk of the rows."""
    limit = noise.space.outlier_limit(times)
    with np.errstate(invalid="ignore"):  # An infinite limit times 0 leaves no outlier, either.
        return np.abs(deviation) > limit * np.sqrt(radius**2 + noise_variance)


def is_gross(rows: Observed, radius: float) -> Mask:
    """Gross outliers take no part in the fit of a prior, and are not shrunk."""
    return is_outlier(rows.noise, rows.residual, rows.noise_variance, radius, GROSS)
