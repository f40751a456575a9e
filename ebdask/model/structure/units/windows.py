"""Estimates that each cover a window of time, and so share noise with their neighbours.

An estimate is the average over its window. So the noise of two, and their own terms, are correlated
at the share by which their windows overlap, and the drift is averaged over both windows.
"""

from collections.abc import Iterator

import numpy as np

from ebdask.base.arrays import Floats, Integers, distinct
from ebdask.model.structure.grids import arm_grids
from ebdask.model.structure.units.process import LeftOut, Process, Series, Smoother

#: The cost of a row grows as the square of its unit's rows, so a longer unit is cut into stretches.
MOST_ROWS = 64
#: The share of a row's variance that no neighbour shares, which keeps the matrices invertible.
UNSHARED = 1e-4


class WindowSmoother:
    """As `Smoother`, with each unit's covariance matrix in full."""

    def __init__(self, rows: Series, process: Process) -> None:
        self.rows, self.process = rows, process
        rank = np.arange(len(rows)) - np.searchsorted(rows.unit, rows.unit)
        _, stretch = distinct((rows.unit << 32 | rank // MOST_ROWS).astype(np.uint64))
        self._grids = [grid.rows[..., 0].T for grid in arm_grids(stretch)]

    @property
    def log_likelihoods(self) -> Floats:
        """By unit."""
        found = np.zeros(self.rows.unit[-1] + 1)
        for cells, residual, _, total, _ in self._matrices():
            squares = np.sum(residual * np.linalg.solve(total, residual[..., None])[..., 0], axis=1)
            np.subtract.at(
                found, self.rows.unit[cells[:, 0]], np.linalg.slogdet(total)[1] + squares
            )
        return found / 2

    def left_out(self) -> LeftOut:
        """Each posterior, divided by the row's own likelihood.

        That is the effect given the others' estimates, each less its share of this row's estimate.
        """
        rows, (mean, variance, sums) = self.rows, np.empty((3, len(self.rows)))
        for cells, residual, effects, total, is_observed in self._matrices():
            crossed = effects * is_observed[:, :, None]
            gain = np.linalg.solve(total, crossed)
            posterior, is_row = effects - crossed.transpose(0, 2, 1) @ gain, cells >= 0
            mean[cells[is_row]] = np.einsum("ust,us->ut", gain, residual)[is_row]
            variance[cells[is_row]] = np.einsum("utt->ut", posterior)[is_row]
            sums[cells[is_row]] = np.einsum("ust,us->ut", posterior, is_row)[is_row]
        explained = np.minimum(variance / rows.noise, 1 - 1e-9)
        rest = 1 - explained
        return LeftOut((mean - explained * rows.residual) / rest, variance / rest, sums - variance)

    def _matrices(self) -> Iterator[tuple[Integers, Floats, Floats, Floats, Floats]]:
        """By unit: its rows, their residuals, Cov(effects), Cov(estimates), and which have data."""
        rows, process = self.rows, self.process
        for cells in self._grids:
            time, is_observed = rows.time[cells], (cells >= 0) & np.isfinite(rows.noise[cells])
            lag = np.nan_to_num(np.abs(time[:, :, None] - time[:, None, :]))
            identity = np.eye(cells.shape[1])
            overlap = (1 - lag / process.window).clip(0) * (1 - UNSHARED) + UNSHARED * identity
            effects = process.level + process.drift * _averaged_decay(lag, process)
            effects += process.own * overlap
            sd = np.sqrt(np.where(is_observed, rows.noise[cells], 0))
            total = effects + sd[:, :, None] * sd[:, None, :] * overlap
            total = np.where(is_observed[:, :, None] & is_observed[:, None, :], total, identity)
            yield cells, rows.residual[cells] * is_observed, effects, total, is_observed


def smoother(rows: Series, process: Process) -> Smoother | WindowSmoother:
    return WindowSmoother(rows, process) if process.window else Smoother(rows, process)


def _averaged_decay(lag: Floats, process: Process) -> Floats:
    """The correlation of two windows' averages: a second difference of e^(−x) + x."""

    def integral(time: Floats | float) -> Floats:
        return np.asarray(np.expm1(-time / process.memory) + time / process.memory)

    width = process.window
    covariance = integral(lag + width) + integral(np.abs(lag - width)) - 2 * integral(lag)
    return covariance / (2 * integral(width))
