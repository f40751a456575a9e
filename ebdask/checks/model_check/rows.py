"""The sampled rows with their prior means, and the ways to arrange them."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Columns, Floats, Integers, Mask
from ebdask.model.hashing import scrambled
from ebdask.model.noise.protocol import OK
from ebdask.model.noise.ties import rank_correlation
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.probe import Probe
from ebdask.model.rows import Observed

OVERALL, ALONG_NOISE, ALONG_MEAN, ALONG_ORDER = (
    "overall",
    "along the standard error",
    "along the prior mean",
    "along the order of the rows",
)
BANDS, LEAST_BAND_ROWS = 5, 30
#: Counts are near enough to Gaussian from this many expected events.
LEAST_EVENTS = 10
#: Only the commonest estimates are examined for a grid. Its neighbouring points are at least this
#: share as common as each other, and at most this many σ apart.
GRID_VALUES, GRID_SHARE, GRID_STEP = 300, 0.2, 3.0
#: Several grids show as at least 3 values that are each 4 times as common as the next ones.
LEAST_SPIKES, SPIKE = 3, 4
#: A table is sorted by its outcome if that has this rank correlation with the order, or if this
#: share of the steps from row to row go one way.
SORTED_CORRELATION, SORTED_STEPS = 0.7, 0.65
#: From this correlation the order may follow a part of the noise, which would bias a band of it.
LEANING_CORRELATION = 0.3


@dataclass(frozen=True)
class CheckedRows(Columns):
    rows: Observed
    probe: Probe

    @staticmethod
    def of(every: Observed, probe: Probe, bulk_radius: float) -> "CheckedRows":
        rows = every.take(probe.position)
        return CheckedRows(rows, probe).take((rows.status == OK) & ~is_gross(rows, bulk_radius))

    def independent(self) -> "CheckedRows":
        """One row of each group, in the table's order."""
        ordered = self.take(np.argsort(self.probe.row_number, kind="stable"))
        return ordered.take(np.sort(np.unique(ordered.probe.group, return_index=True)[1]))

    def scattered(self) -> "CheckedRows":
        return self.where(self.probe.is_scattered)

    def as_continuous(self) -> "CheckedRows":
        """The rows with near-Gaussian noise. Counted and rounded estimates fill their steps."""
        rows, space = self.rows, self.rows.noise.space
        if np.isfinite(space.support).any():
            # Rows that expect more than three times a withheld count are hardly ever withheld.
            least = max(LEAST_EVENTS, 3 * rows.noise.withheld.stop)
            is_kept = space.expected_events(rows.prior_mean, rows.dispersion) >= least
            is_kept &= ~rows.noise.is_withheld(rows)
            is_kept &= (rows.estimate > 0) & (rows.estimate < space.support[1])
            step = rows.dispersion
        else:
            is_kept, step = np.ones(len(rows), bool), _grid_steps(rows)
        moved = rows.estimate + step * (scrambled(len(rows)) - 0.5)
        return replace(self, rows=replace(rows, estimate=moved)).where(is_kept)

    @property
    def are_ratios_of_counts(self) -> bool:
        """As means of a few ratings are. They lie on many grids at once, or often at a least 0."""
        values, counts = np.unique(self.rows.estimate, return_counts=True)
        padded = np.pad(counts, 1, constant_values=1)
        spikes = np.count_nonzero(counts >= SPIKE * np.maximum(padded[:-2], padded[2:]))
        is_stated = not np.isfinite(self.rows.noise.space.support).any()
        return is_stated and bool(spikes >= LEAST_SPIKES or (values[0] == 0 and counts[0] > 1))

    def is_sorted(self, least_correlation: float = SORTED_CORRELATION) -> bool:
        """Whether the order follows the outcome, in all rows or within parts of them."""
        estimate, order = self.rows.estimate, np.arange(len(self))
        z = estimate / np.sqrt(self.rows.noise_variance)
        for values in (estimate, z, np.abs(estimate), np.abs(z)):
            steps = np.sign(np.diff(values))
            if abs(steps.sum()) > (2 * SORTED_STEPS - 1) * np.count_nonzero(steps):
                return True
            if abs(rank_correlation(values[::7], order[::7])) > least_correlation:
                return True
        return False

    def facets(self, with_noise: bool) -> dict[str, Integers]:
        """Ways to divide the rows into bands, none of which depends on a row's own noise."""
        columns = {ALONG_MEAN: self.rows.prior_mean}
        if with_noise:
            columns[ALONG_NOISE] = self.rows.dispersion
        if not self.is_sorted(LEANING_CORRELATION):
            columns[ALONG_ORDER] = self.probe.row_number
        named = zip(self.probe.names, self.probe.columns, strict=True)
        columns |= {f"along {name!r:.60}": values for name, values in named}
        count = min(BANDS, len(self) // LEAST_BAND_ROWS)
        found = {name: _bands(values, count) for name, values in columns.items() if count > 1}
        return {OVERALL: np.zeros(len(self), np.intp)} | {n: b for n, b in found.items() if b.any()}


def standardised(rows: Observed, mean: Floats) -> Floats:
    """Residuals over σ. Turning a t value into a z value would shrink a large effect's noise."""
    if np.isfinite(rows.noise.space.support).any():
        return rows.noise.normal_scores(rows, mean)
    return np.asarray((rows.estimate - mean) / np.sqrt(rows.noise_variance))


def is_level(values: Floats) -> bool:
    return bool(values.dtype == np.uint64)


def _bands(values: Floats, count: int) -> Integers:
    """Quantiles of a number. The commonest levels have a band each, and the others share one."""
    if is_level(values):
        _, code, sizes = np.unique(values, return_inverse=True, return_counts=True)
        rank = np.argsort(np.argsort(-sizes, kind="stable"))
        bands = np.where((rank < count) & (sizes >= LEAST_BAND_ROWS), rank, count)[code]
    else:
        bands = np.searchsorted(np.sort(values)[np.arange(1, count) * len(values) // count], values)
    is_used: Mask = np.bincount(bands) > 0
    return np.asarray((np.cumsum(is_used) - 1)[bands])


def _grid_steps(rows: Observed) -> Floats:
    """For a repeated estimate, the distance to the nearest that is about as common; else 0."""
    values, code, counts = np.unique(rows.estimate, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: min(GRID_VALUES, np.count_nonzero(counts > 1))]
    gaps = np.abs(values[common, None] - values[common])
    is_peer = (counts[common] >= GRID_SHARE * counts[common, None]) & (gaps > 0)
    steps = np.zeros(len(values))
    steps[common] = np.where(is_peer, gaps, np.inf).min(axis=1, initial=np.inf)
    return np.where(steps[code] <= GRID_STEP * np.sqrt(rows.noise_variance), steps[code], 0)
