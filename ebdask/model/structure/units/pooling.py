"""From one metric's rows to what each unit's other rows say of each row's effect.

Rates are pooled along their link, as logits or logarithms. Each row is linearised from its own
estimate and prior mean alone: iterating would carry a row's noise to its neighbours, and back.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ebdask.base.arrays import Floats, Hashes, Integers, Mask, distinct
from ebdask.model.hashing import combine
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed
from ebdask.model.structure.protocol import Links, loadings_from_sums
from ebdask.model.structure.units.nulls import NullUnits, fit_null_units
from ebdask.model.structure.units.periods import Periods, fit_periods
from ebdask.model.structure.units.process import Process, Series
from ebdask.model.structure.units.windows import smoother

#: The rows that the process is fitted to, without overlapping windows and with them.
FITTED_ROWS, FITTED_WINDOWS = 30_000, 10_000
#: As shares of the effects' variance: the least that a part of it, or a row's noise, may be.
LEAST_SHARE = 1e-4
#: Each part's share is raised to this power in the prior, so that none is 0 (Chung et al., 2013).
BOUNDARY_POWER = 0.5
#: The sd of the prior on the log of the drift's memory.
MEMORY_SD = 2.0


class Informed(NamedTuple):
    """Each effect's distribution, given its prior mean, its period and its unit's other rows."""

    mean: Floats
    #: Along the link: how far that is from the prior mean, and the variance about it.
    shift: Floats
    variance: Floats
    #: Along the link, for a period that the fit had no data for. It is not part of `variance`.
    shock_variance: Floats
    #: The product of two rows' shared errors is the covariance of their posterior errors.
    shared_error: Floats
    #: Where whole units may be null: the log Bayes factor that this one is not, as the rest assume.
    slab_log_odds: Floats


@dataclass(frozen=True)
class UnitRows:
    """One metric's rows, and their order by unit and time."""

    rows: Observed
    is_observed: Mask
    #: A factor on the process. It may follow the prior's spread, which is averaged over the unit.
    scale: Floats
    time: Floats
    #: Each row's place in the series. Rows that share all their noise have one place.
    place: Integers
    #: By place.
    unit: Integers

    @staticmethod
    def of(rows: Observed, links: Links, prior: Prior, has_windows: bool) -> "UnitRows":
        assert links.units is not None
        keys, time = links.units.unit, links.units.time
        time = np.zeros(len(rows)) if time is None else time
        if has_windows:  # Without a time, nothing says whose noise a row shares.
            keys = np.where(np.isnan(time), links.arm, keys)
        _, unit = distinct(keys)
        sharing = time.view(np.uint64) if has_windows else links.experiment
        first, cell = _cells(keys, sharing, has_windows | (links.control_loading > 0))
        order = _by_unit_and_time(unit[first], time[first])
        place = np.empty(len(order), np.intp)
        place[order] = np.arange(len(order))

        scale = np.ones(len(rows))
        if not np.isfinite(rows.noise.space.support).any():
            scale *= np.sqrt(rows.noise.prior_unit(rows, rows.prior_mean))
        if rows.log_spread is not None:
            scale *= np.exp(np.bincount(unit, rows.log_spread) / np.bincount(unit) / 2)[unit]
        is_observed = (rows.status != PRIOR_ONLY) & ~is_gross(rows, prior.bulk_radius)
        return UnitRows(rows, is_observed, scale, time, place[cell], unit[first][order])

    def linearised(self, variance: float, at_prior: bool) -> tuple[Floats, Floats, Floats]:
        """Along the link: the prior's centre, the estimate's residual, and its noise variance."""
        rows, space, variances = self.rows, self.rows.noise.space, variance * self.scale**2
        mean = rows.prior_mean
        of_rates = variances / space.link_slope(mean) ** 2
        estimate = rows.noise.expected_estimate(rows, mean, of_rates)
        estimate = np.where(self.is_observed, estimate, mean)
        dispersion = np.where(self.is_observed, rows.dispersion, np.inf)
        at = mean
        if np.isfinite(space.support).any() and not at_prior:
            noise = dispersion * rows.noise.variance_function(mean)
            at = mean + (estimate - mean) * of_rates / (of_rates + noise)
        centre, slope = space.linked_centre(mean, variances), space.link_slope(at)
        residual = space.link(at) + (estimate - at) * slope - centre
        return centre, residual, dispersion * rows.noise.variance_function(at) * slope**2

    def by_place(self, values: Floats) -> Floats:
        """Averages, in the units of the process."""
        return np.bincount(self.place, values / self.scale) / np.bincount(self.place)

    def series(self, residual: Floats, noise: Floats, least_noise: float) -> Series:
        """Rows with one place are averaged, and so is their noise, as if they shared it all."""
        size, seen = len(self.unit), self.is_observed
        time, counts = np.empty(size), np.bincount(self.place, seen, size)
        time[self.place] = self.time
        residual, noise = (
            np.bincount(self.place, np.where(seen, values, 0), size) / np.maximum(counts, 1)
            for values in (residual / self.scale, noise / self.scale**2)
        )
        noise = np.where(counts > 0, np.maximum(noise, least_noise), np.inf)
        return Series(self.unit, time, residual, noise)


def _cells(unit: Hashes, sharing: Hashes, may_share: Mask) -> tuple[Integers, Integers]:
    """A row of each cell, and each row's cell."""
    rows = np.arange(len(unit))
    if not may_share.any():
        return rows, rows
    keys, cell = distinct(combine([unit, np.where(may_share, sharing, rows.astype(np.uint64))]))
    first = np.empty(len(keys), np.intp)
    first[cell] = rows
    return first, cell


def _by_unit_and_time(unit: Integers, time: Floats) -> Integers:
    """Much quicker than `lexsort`, since times are usually few. Missing times come last."""
    times, code = distinct(time.view(np.uint64))
    rank = np.argsort(np.argsort(times.view(np.float64)))
    return np.argsort(unit << 32 | rank[code])


@dataclass(frozen=True)
class Pooling:
    process: Process
    periods: Periods | None
    nulls: NullUnits | None = None

    def with_nulls(self, given: UnitRows, is_asked_for: bool) -> "Pooling":
        series, centre, shock, _ = self._series(given)
        mean = given.by_place(centre + shock)[:FITTED_ROWS]
        nulls = fit_null_units(series.head(FITTED_ROWS), mean, self.process, is_asked_for)
        return replace(self, nulls=nulls)

    def _series(self, given: UnitRows) -> tuple[Series, Floats, Floats, Floats]:
        """The residuals; and by row its prior's centre, its shock and that shock's variance."""
        process, rows = self.process, given.rows
        centre, residual, noise = given.linearised(process.variance, process.window > 0)
        shock, unknown = np.zeros((2, len(rows)))
        if self.periods is not None:
            shock, unknown = self.periods.at(given.time, rows.fold)
        # An unknown shock hides a part of what a row says of its unit.
        series = given.series(residual - shock, noise + unknown, LEAST_SHARE * process.variance)
        return series, centre, shock, unknown

    def inform(self, given: UnitRows) -> Informed:
        rows, place, scale = given.rows, given.place, given.scale
        series, centre, shock, unknown = self._series(given)
        if self.nulls is None:
            left, odds = smoother(series, self.process).left_out(), np.zeros(len(series))
        else:
            left, odds = self.nulls.left_out(series, given.by_place(centre + shock), self.process)
        mean, variance, sums = left
        shift, variance = shock + scale * mean[place], scale**2 * variance[place]
        total = self.process.variance
        shared = loadings_from_sums(series.unit, sums.clip(0) / total) * total**0.5
        mean = rows.noise.space.mean_of_linked(centre + shift, variance)
        return Informed(mean, shift, variance, unknown, scale * shared[place], odds[place])


def fit_pooling(
    given: UnitRows, prior: Prior, window: int, folds: int, has_shocks: bool
) -> Pooling:
    rows, seen = given.rows, given.is_observed
    slope = rows.noise.space.link_slope(rows.prior_mean)
    variance = float(np.median(prior.cautious_moments(rows)[1] * (slope / given.scale) ** 2))
    timed = np.flatnonzero(seen & ~np.isnan(given.time))
    times, periods, process = np.unique(given.time[timed]), None, None
    # The linearisation of rates needs the variance that it serves to estimate.
    for _ in range(2 if np.isfinite(rows.noise.space.support).any() else 1):
        centre, residual, noise = given.linearised(variance, window > 1)
        if has_shocks and len(timed):
            weight = 1 / (noise + variance * given.scale**2)
            where = given.unit[given.place[timed]], given.time[timed], rows.fold[timed], folds
            periods = fit_periods(*where, centre[timed], residual[timed], weight[timed])
            residual = residual - periods.at(given.time, rows.fold)[0]
        series = given.series(residual, noise, LEAST_SHARE * variance)
        process = _fit_process(series, process or _first_guess(variance, times, window))
        variance = process.variance
    assert process is not None
    return Pooling(process, periods)


def _first_guess(variance: float, times: Floats, window: int) -> Process:
    """Whole numbers count periods. Otherwise a period is the usual step, and at most a year."""
    if len(times) < 2:
        return Process(variance / 2, 0.0, variance / 2, 1.0, float(window * (window > 1)))
    step = float(np.median(np.diff(times)))
    period = 1.0 if (times == times.round()).all() else min(step, 1.0)
    memory = float(np.sqrt(step * np.ptp(times)))
    return Process(variance / 3, variance / 3, variance / 3, memory, window * period * (window > 1))


def _fit_process(series: Series, start: Process) -> Process:
    """By penalised likelihood, on the first units."""
    series = series.head(FITTED_WINDOWS if start.window else FITTED_ROWS)
    names = ["level", "own", "drift", "memory"] if start.drift else ["level", "own"]

    def process_at(logs: Floats) -> Process:
        moved = zip(names, np.exp(logs).tolist(), strict=True)
        found = replace(start, **{name: getattr(start, name) * factor for name, factor in moved})
        return replace(found, own=max(found.own, LEAST_SHARE * found.variance))

    def loss(logs: Floats) -> float:
        process = process_at(logs)
        shares = np.array([getattr(process, name) for name in names[:3]]) / process.variance
        prior = BOUNDARY_POWER * np.log(shares).sum() - np.sum((logs[3:] / MEMORY_SD) ** 2) / 2
        return -float(smoother(series, process).log_likelihoods.sum() + prior) / len(series)

    bounds = [(np.log(LEAST_SHARE), 6.0)] * len(names)
    limits = {"eps": 1e-5, "ftol": 1e-9, "gtol": 0.03 / len(series), "maxiter": 40}
    return process_at(minimize(loss, np.zeros(len(names)), bounds=bounds, options=limits).x)
