"""Fit each metric's pooling and its prior to a sample of whole units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Integers, Mask, distinct
from ebdask.model.hashing import INNER_PARTS, FoldRule, mix
from ebdask.model.noise.protocol import CONTROL, OK
from ebdask.model.prepare.thinning import Thinning
from ebdask.model.priors.prior import Prior, PriorRule
from ebdask.model.priors.sample import PriorSetting, ResidualSample
from ebdask.model.priors.sparse import may_have_nulls
from ebdask.model.rows import DesignEffect, Observed, overlap_effect
from ebdask.model.structure.protocol import (
    MOST_ROWS,
    BlockSample,
    FittedStructure,
    Links,
    Members,
    MetricPrior,
    Remark,
    StructureRule,
    block_turns,
    by_block,
)
from ebdask.model.structure.units.calibration import Calibration
from ebdask.model.structure.units.pooling import Informed, Pooling, UnitRows, fit_pooling
from ebdask.model.structure.units.structure import UnitStructure

#: The sample's rows of each metric, and the most of them that one block gives, in runs of so many.
METRIC_ROWS, BLOCK_ROWS, RUN = 60_000, 1_024, 32
MAY_HAVE_NULLS = ("auto", "nonparametric", "sparse")
NOTHING_SHARED: Remark = (
    "units_alone",
    "No unit has two estimates with independent noise, so its rows cannot inform each other. Give "
    "a 'unit' that several rows have. With arms, 'group' must include the segment or the period, "
    "so that each has its own control.",
)


@dataclass(frozen=True)
class UnitRule:
    has_time: bool
    window: int
    #: The option `prior`, and its rule.
    prior: str
    prior_rule: Callable[[ResidualSample], PriorRule]
    setting: PriorSetting
    within: StructureRule | None

    blocks = staticmethod(by_block)

    def draw(self, members: Members, rule: FoldRule, usable: Integers) -> BlockSample:
        """Units may be few and huge, so the sample has a fixed size, and takes a part of each."""
        block, turn = block_turns(members, by_block, rule, usable)
        rows = np.flatnonzero((members.metric >= 0) & (members.rows.status != CONTROL))
        _, series = distinct((block[rows] * len(usable) + members.metric[rows]).astype(np.uint64))
        # A block counts, and waits its turn, by the share of its rows that it gives.
        shares = np.minimum(BLOCK_ROWS / np.bincount(series), 1)[series]
        sizes = np.bincount(block[rows], shares, len(turn))
        turn *= np.maximum(sizes, 1) / np.maximum(np.bincount(block[rows], minlength=len(turn)), 1)
        wanted, order = min(METRIC_ROWS * len(usable), MOST_ROWS), np.argsort(turn)
        first = order[: np.searchsorted(np.cumsum(sizes[order]), wanted) + 1]
        is_drawn = turn[block[rows]] <= turn[first].max(initial=0)
        drawn = rows[is_drawn]
        if (shares[is_drawn] < 1).any():
            drawn = drawn[_in_runs(members.links_at(drawn), series[is_drawn])]
        return BlockSample(turn[block[drawn]], members.take(drawn), wanted)

    def fit(
        self, sample: Members, priors: Sequence[MetricPrior], are_levels: Mask
    ) -> FittedStructure:
        assert sample.units is not None
        sample = sample.take(np.lexsort((sample.arm, sample.units.unit, mix(by_block(sample)))))
        fitted = (
            self._of_metric(rows, sample.links_at(positions), prior)
            for _, positions, rows, prior in sample.by_metric(priors)
        )
        poolings, calibrations, remarks = zip(*fitted, strict=True)
        assert len(poolings) == len(priors)
        structure = UnitStructure(poolings, calibrations, None)
        degrees = 4 if self.has_time else 2
        if self.within is None:
            return FittedStructure(structure, degrees, remarks)
        pooled = sample.about(structure.pool(sample, priors)[0])
        within = self.within.fit(pooled, structure.pooled_priors(priors), are_levels)
        both = [[*a, *b] for a, b in zip(remarks, within.remarks, strict=True)]
        structure = replace(structure, within=within.structure)
        return FittedStructure(structure, degrees + within.degrees_of_freedom, both)

    def _of_metric(
        self, rows: Observed, links: Links, prior: Prior
    ) -> tuple[Pooling, Calibration, list[Remark]]:
        given, setting = UnitRows.of(rows, links, prior, self.window > 1), self.setting
        has_shocks = self.has_time and not setting.is_symmetric
        pooling = fit_pooling(given, prior, self.window, setting.folds, has_shocks)
        with_data = given.unit[np.unique(given.place[given.is_observed])]
        if is_alone := np.bincount(with_data).max(initial=0) < 2:
            pooling = replace(pooling, process=pooling.process.unshared())
        elif self.prior in MAY_HAVE_NULLS and may_have_nulls(rows.where(given.is_observed)):
            pooling = pooling.with_nulls(given, is_asked_for=self.prior == "sparse")
        informed = pooling.inform(given)
        remark = NOTHING_SHARED if is_alone else _described(pooling)
        neutral = Calibration.neutral(rows, informed, prior, setting.is_symmetric)
        if pooling.nulls:
            share = float(pooling.nulls.weights[0])
            return pooling, neutral.with_nulls(share, rows, self.prior == "sparse"), [remark]

        setting = replace(
            setting,
            overall_rate_variance=prior.overall_rate_variance / rows.noise.inflation,
            design_effect=_design_effect(links, self.window),
        )
        block = by_block(links)
        counts = (
            given.is_observed & (rows.status == OK) & Thinning.of(block).counts(block, links.arm)
        )
        noisy = np.flatnonzero(counts)[: rows.noise.prior_sample_rows]
        parts = ((block[noisy] >> np.uint64(8)) % np.uint64(INNER_PARTS)).astype(np.int8)
        sample = rows.take(noisy), Informed(*(values[noisy] for values in informed)), parts
        return pooling, neutral.fitted(*sample, self.prior_rule, setting), [remark]


def _in_runs(links: Links, series: Integers) -> Mask:
    """About `BLOCK_ROWS` of each series: runs of neighbours in time, spread evenly over it."""
    assert links.units is not None
    time = np.zeros(len(links)) if links.units.time is None else links.units.time
    order = np.lexsort((links.arm, links.experiment, time, links.units.unit, series))
    sizes, rank = np.bincount(series), np.empty(len(order), np.intp)
    # Counted from the end, so that the latest period is in the sample.
    rank[order] = np.cumsum(sizes)[series[order]] - 1 - np.arange(len(order))
    return np.asarray(rank // RUN % -(-sizes[series] // BLOCK_ROWS) == 0)


def _design_effect(links: Links, window: int) -> DesignEffect:
    _, experiment = distinct(links.experiment)
    effects = []
    for power in (1, 2):
        shared = links.control_loading.astype(np.float64) ** power
        of_arms = np.mean(1 + shared * (np.bincount(experiment, shared)[experiment] - shared))
        effects.append(float(of_arms) * overlap_effect(window)[power - 1])
    return DesignEffect(*effects)


def _described(pooling: Pooling) -> Remark:
    process = pooling.process
    level, drift, own = (v / process.variance for v in (process.level, process.drift, process.own))
    drifts = f", {drift:.0%} drifts over time" if drift else ""
    nulls = ""
    if pooling.nulls:
        nulls = f"About {pooling.nulls.weights[0]:.0%} of the units have no effect. "
    return None, (
        f"{nulls}Of the variance of effects about their prior means, {level:.0%} is their unit's "
        f"lasting level{drifts}, and {own:.0%} is each row's own."
    )
