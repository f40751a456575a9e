"""The last step in finding the noise: what the scatter about the prior means shows of it."""

from ebdask.base.arrays import Floats
from ebdask.model.noise.protocol import Estimates, Noise
from ebdask.model.noise.tied import with_tie


def calibrated_noise(rows: Estimates, mean: Floats | float) -> Noise:
    """Its `corrected` applies it to rows. It may be of another family than the rows have."""
    tied = with_tie(rows, mean) if "may_be_tied" in rows.noise.parameters else None
    return tied or rows.noise.calibrated(rows, mean)
