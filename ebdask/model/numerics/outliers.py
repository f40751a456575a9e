"""Estimates that are not believed: those far from all others, and codes such as −999."""

import re
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.protocol import EXACT, OK, Estimates, Noise
from ebdask.model.noise.ties import describe_tie
from ebdask.model.numerics.weights import SCALING_ROWS
from ebdask.model.rows import Observed, Rows

#: So far beyond the bulk, a slip of units or of entry is likelier than a heavy tail.
GROSS = 30.0
#: A row this many bulk radii out does not train. That costs it nothing, since it is still shrunk,
#: so the bar is lower than for a gross outlier.
TRAINING_OUTLIER = 12.0
#: A filler is on this many rows, and this many times as frequent as the values about it.
LEAST_REPEATS = 5
#: Among fewer distinct values none stands apart.
LEAST_DISTINCT = 8
#: Zeros without noise are fillers if they are this share of the rows, and most of the exact ones.
MANY_ZEROS = 0.02
#: Rows with huge errors come from separation if nine in ten have a |z| below this.
SEPARATED_Z = 0.05
_NINES = re.compile(r"-?9{2,}(\.9+)?")


def bulk_radius(deviation: Floats) -> float:
    """The largest |deviation| once the farthest 2% are set aside: at least 5, at most a third."""
    set_aside = min(max(len(deviation) // 50, 5), len(deviation) // 3)
    return float(np.partition(np.abs(deviation), -1 - set_aside)[-1 - set_aside])


def is_outlier(
    noise: Noise, deviation: Floats, noise_variance: Floats, radius: float, times: float
) -> Mask:
    """|deviation| > times·√(radius² + σ²), where `radius` is that of the bulk of the rows."""
    limit = noise.space.outlier_limit(times)
    if not (np.abs(deviation) > limit * radius).any():
        return np.zeros(np.broadcast(deviation, noise_variance).shape, bool)
    with np.errstate(invalid="ignore"):  # An infinite limit times 0 leaves no outlier, either.
        return np.abs(deviation) > limit * np.sqrt(radius**2 + noise_variance)


def is_gross(rows: Observed, radius: float) -> Mask:
    """Gross outliers take no part in the fit of a prior, and are not shrunk."""
    return is_outlier(rows.noise, rows.residual, rows.noise_variance, radius, GROSS)


@dataclass(frozen=True)
class Fillers:
    #: Estimates that are no measurements. Their rows count as having none.
    values: tuple[float, ...] = ()
    #: Whether rows with both an estimate and a σ of 0 are suspect. They only stay out of fits.
    has_zeros: bool = False
    #: Beyond this, an estimate is what a failed fit left. Its row counts as having none.
    most_dispersion: float | None = None

    def with_value(self, rows: Estimates) -> Mask:
        return np.isin(rows.estimate, self.values) | self.separated(rows)

    def separated(self, rows: Estimates) -> Mask:
        has_data = np.isfinite(rows.dispersion + rows.estimate)
        return np.asarray(has_data & (rows.dispersion > (self.most_dispersion or np.inf)))

    def with_zeros(self, rows: Estimates) -> Mask:
        return _are_zeros(rows) if self.has_zeros else np.zeros(len(rows), bool)

    def found_in(self, rows: Estimates) -> Mask:
        return self.with_value(rows) | self.with_zeros(rows)


def find_fillers(rows: Rows) -> Fillers:
    if rows.noise.space.outlier_limit(TRAINING_OUTLIER) == np.inf:
        return Fillers()
    rows = rows.head(SCALING_ROWS)
    is_zero = _are_zeros(rows)
    is_noisy, zeros = (rows.status == OK) & ~is_zero, np.count_nonzero(is_zero)
    # A few values can all be 0 by chance, but only if means near 0 are usual.
    is_near_zero = is_noisy & (rows.estimate**2 < 2**2 * rows.dispersion)
    has_zeros = (
        zeros >= max(LEAST_REPEATS, MANY_ZEROS * len(rows), 0.9 * np.sum(rows.status == EXACT))
        and is_noisy.sum() >= LEAST_DISTINCT
        and ((rows.status[is_zero] == EXACT).all() or zeros > 2 * is_near_zero.sum())
        # A count of 0 has a computed error of 0, and is real.
        and describe_tie(rows, rows.numbers) is None
    )
    is_stated = rows.noise.stated and is_noisy.any()
    noise = float(np.median(rows.dispersion[is_noisy])) if is_stated else 0.0
    codes = repeated_codes(rows.estimate[~is_zero], noise)
    return Fillers(codes, bool(has_zeros), _separation(rows.where(is_noisy)) if noise else None)


def _separation(rows: Estimates) -> float | None:
    """A limit on σ² if the rows beyond it scatter far less than that, as when a fit diverged."""
    limit = GROSS**2 * float(np.quantile(rows.dispersion, 0.25))
    beyond = rows.where(rows.dispersion > limit)
    squares = (beyond.estimate - np.median(rows.estimate)) ** 2 / beyond.dispersion
    # Under honest noise, each has a chance of 4% or less.
    count = np.count_nonzero(squares < SEPARATED_Z**2)
    return limit if count >= max(3, 0.9 * len(beyond)) else None


def _are_zeros(rows: Estimates) -> Mask:
    return np.asarray((rows.estimate == 0) & rows.noise.is_stated_as_zero(rows))


def repeated_codes(values: Floats, noise_variance: float = 0.0) -> tuple[float, ...]:
    """Often repeated values that lie far from all the others, or are written with nines alone.

    The others count once each, so fillers are found even if they are most of the rows.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < LEAST_DISTINCT or counts.max() < LEAST_REPEATS:
        return ()
    deviation = distinct - np.median(distinct)
    reach = TRAINING_OUTLIER * np.hypot(bulk_radius(deviation), np.sqrt(noise_variance))
    is_far = (np.abs(deviation) > reach) & (counts >= LEAST_REPEATS * np.quantile(counts, 0.25))
    # Rounded or whole values repeat anyway, so nines must stand out from their neighbours, and
    # from all but the three commonest values.
    padded = np.pad(counts, 1)
    rivals = np.maximum(np.maximum(padded[:-2], padded[2:]), np.sort(counts)[-4])
    is_spike = counts >= LEAST_REPEATS * rivals
    nines = [value for value in distinct[is_spike & ~is_far] if _is_nines(value)]
    return tuple(sorted(map(float, [*distinct[is_far], *nines])))


def _is_nines(value: float) -> bool:
    """As it stands, or as a ratio that was logged."""
    return any(_NINES.fullmatch(f"{v:.12g}") for v in (value, np.exp(min(value, 50))))
