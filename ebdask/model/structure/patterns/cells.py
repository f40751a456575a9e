"""Rows as cells, by metric and id, in units of each metric's typical noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, distinct, positions_by_code
from ebdask.model.hashing import combine
from ebdask.model.noise.protocol import OK, PRIOR_ONLY
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.priors.average import DEPARTURE_COST
from ebdask.model.priors.mixture import least_variance
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed
from ebdask.model.structure.correlations import part_of
from ebdask.model.structure.protocol import Members, MetricPrior

#: In the cells' units: the noise that an exact row is given, and beyond which a row says nothing.
LEAST_SD, MOST_SD = 1e-4, 1e4
#: A metric whose own prior has fewer nulls, and which has a clear mean, is taken to have none.
LEAST_NULL_SHARE = 0.1


@dataclass(frozen=True)
class Cells(Columns):
    """Ids are on the last axis, and metrics on the first."""

    #: By id.
    part: Integers
    bands: Hashes
    #: 1 where a cell has an estimate, and 0 elsewhere. There the estimate is 0, and its sd 1.
    seen: Floats
    estimate: Floats
    sd: Floats
    #: The mean of the effect, unless it is 0.
    centre: Floats
    #: With units: the log of the odds that the unit's other rows give to its not being 0.
    evidence: Floats | None
    #: By metric, as in `Scales`.
    rests_at_centre: tuple[bool, ...]

    @cached_property
    def variance(self) -> Floats:
        return self.sd**2

    def means(self, is_active: Mask) -> Floats:
        """Under a pattern that has these metrics."""
        has_centre = is_active | self.rests_at_centre
        return self.centre if has_centre.all() else self.centre * has_centre[:, None]


@dataclass(frozen=True)
class Scales:
    """Each array is by metric."""

    #: Its typical σ, which is the unit of its cells; and its effects' sd in that unit.
    units: Floats
    sds: Floats
    #: The least variance that its rows can tell from 0.
    resolutions: Floats
    #: The chance that its prior means are more than noise, by which they are multiplied.
    slopes: Floats
    #: Whether its effect is at its prior mean in a pattern that lacks it. Otherwise it is 0 there.
    rests_at_centre: tuple[bool, ...]

    @staticmethod
    def of(members: Members, priors: Sequence[MetricPrior]) -> "Scales":
        found = np.ones((4, len(priors)))
        for metric, _, rows, prior in members.by_metric(priors):
            scale, is_noisy = _own_scale(rows), rows.status == OK
            sd = float(np.median(np.sqrt(prior.cautious_moments(rows)[1]) / scale))
            unit, resolution, slope = sd or 1.0, 0.0, 1.0
            if is_noisy.any():
                noisy = rows.where(is_noisy)
                unit = float(np.median(np.sqrt(noisy.noise_variance) / scale[is_noisy]))
                resolution = least_variance(noisy) * float(np.median(noisy.spread))
                slope = _chance_of_a_mean(noisy, prior)
            found[:, metric] = unit, max(sd, resolution**0.5, 1e-6 * unit) / unit, resolution, slope
        units, sds, resolutions, slopes = found
        nulls = np.array([p.mixture.weights[0] * p.mixture.has_null for _, p in priors])
        rests = (slopes > 0.5) & (nulls < LEAST_NULL_SHARE)
        return Scales(units, sds, resolutions, slopes, tuple(rests.tolist()))


@dataclass(frozen=True)
class Layout:
    """Each row's cell, and its values. Rows without a prior have none."""

    position: Integers
    metric: Integers
    id: Integers
    #: What the row's values were divided by.
    unit: Floats
    #: As in `Cells`, but each with an entry for each row.
    values: Cells
    metrics: int

    @staticmethod
    def of(members: Members, priors: Sequence[MetricPrior], scales: "Scales") -> "Layout":
        """For adjusted members."""
        columns, is_seen = np.zeros((3, len(members))), np.zeros(len(members), bool)
        for place, positions, rows, prior in members.by_metric(priors):
            is_seen[positions] = (rows.status != PRIOR_ONLY) & ~is_gross(rows, prior.bulk_radius)
            centre = scales.slopes[place] * _slab_mean(rows, prior)
            found = scales.units[place] * _own_scale(rows), rows.noise_variance, centre
            for column, values in zip(columns, found, strict=True):
                column[positions] = values
        at, rows = np.flatnonzero(columns[0] > 0), members.rows
        (unit, variance, centre), metric = columns.take(at, axis=1), members.metric[at]
        ids = _ids(combine([members.experiment[at], members.arm[at]]), metric, len(priors))
        if rows.log_spread is not None:  # One factor for an id, which so keeps its pattern.
            unit = unit * np.exp(np.bincount(ids, rows.log_spread[at]) / np.bincount(ids) / 2)[ids]
        sd = np.sqrt(variance) / unit
        seen = is_seen[at] & (sd < MOST_SD)
        measured = np.where(seen, rows.estimate[at] / unit, 0), np.where(seen, sd.clip(LEAST_SD), 1)
        bands = np.zeros(len(at), np.uint64) if members.bands is None else members.bands[at]
        odds = None if members.units is None else rows.slab_log_odds
        evidence = odds[at] if odds is not None and odds.any() else None
        values = Cells(
            part_of(members.experiment[at]),
            bands,
            seen,
            *measured,
            centre / unit,
            evidence,
            scales.rests_at_centre,
        )
        return Layout(at, metric, ids, unit, values, len(priors))

    def batches(self, size: int) -> Iterator[tuple[Integers, Integers, Cells]]:
        """So many ids at a time, all of one part: their rows, those rows' ids, and the cells."""
        parts = np.zeros(self.id.max(initial=-1) + 1, np.intp)
        parts[self.id] = self.values.part
        batch, rank, count = np.empty_like(parts), np.empty_like(parts), 0
        for _, ids in positions_by_code(parts):
            batch[ids], rank[ids] = divmod(count * size + np.arange(len(ids)), size)
            count = batch[ids[-1]] + 1
        for _, rows in positions_by_code(batch[self.id]):
            yield rows, (ids := rank[self.id[rows]]), self.cells(rows, ids)

    def cells(self, rows: Integers, ids: Integers) -> Cells:
        """Of these rows, whose ids are numbered from 0 up."""
        own, count = self.values.take(rows), ids.max(initial=-1) + 1
        flat = self.metric[rows].astype(np.intp) * count + ids

        def laid_out(values: Floats, otherwise: float) -> Floats:
            found = np.full(self.metrics * count, otherwise)
            found[flat] = values
            return found.reshape(self.metrics, count)

        # An id's metrics usually agree in these. If not, its first metric decides.
        first = np.full(count, len(self.id) * self.metrics)
        np.minimum.at(
            first, ids, self.metric[rows].astype(np.intp) * len(rows) + np.arange(len(rows))
        )
        first %= max(len(rows), 1)
        seen, estimate, centre = (
            laid_out(each, 0.0) for each in (own.seen, own.estimate, own.centre)
        )
        evidence = None if own.evidence is None else laid_out(own.evidence, 0.0)
        return Cells(
            own.part[first],
            own.bands[first],
            seen,
            estimate,
            laid_out(own.sd, 1.0),
            centre,
            evidence,
            own.rests_at_centre,
        )


def _own_scale(rows: Observed) -> Floats:
    """What a row's effect is known to be proportional to, before any fitted spread."""
    variance = rows.noise.prior_unit(rows, rows.prior_mean) * np.ones(len(rows))
    return np.sqrt(variance if rows.base_spread is None else variance * rows.base_spread)


def _slab_mean(rows: Observed, prior: Prior) -> Floats:
    if not prior.mixture.has_null:
        return rows.prior_mean
    weights, means = prior.mixture.weights[1:], prior.mixture.components(rows)[1][1:]
    return np.asarray(weights @ means / weights.sum())


def _chance_of_a_mean(rows: Observed, prior: Prior) -> float:
    """A mixture estimates most effects so closely that even the slight noise in a mean matters."""
    about_zero = replace(prior.mixture, offsets=np.zeros(1))
    without = about_zero.log_likelihood(replace(rows, prior_mean=np.zeros(len(rows))))
    return float(expit(prior.mixture.log_likelihood(rows) - without - DEPARTURE_COST))


def _ids(keys: Hashes, metric: Integers, metrics: int) -> Integers:
    """If an id has a metric twice, nothing says which goes with the others. Both stand alone."""
    _, ids = distinct(keys)
    _, cell = distinct((ids * metrics + metric).astype(np.uint64))
    if not (is_repeated := np.bincount(cell)[cell] > 1).any():
        return ids
    return distinct(np.where(is_repeated, len(ids) + np.arange(len(ids)), ids).astype(np.uint64))[1]
