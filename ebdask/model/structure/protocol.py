"""`Structure`: how rows inform each other. A model whose rows stand alone has none.

Each metric keeps its own prior. A structure names the blocks of rows that belong together. The
pipeline brings each block into one partition, and the structure conditions each row on the others.

`gaussian/` links arms, and metrics of one normal pattern; `patterns/` metrics of several; `units/`
the rows of a unit. A new kind follows `StructureRule` and `Structure`, and is named in `choose.py`
and in `io/store/schema.py`. A key that it needs becomes a field of `Links`: see
`Roles.has_links`, `FittedModel.observe` and `rebuild.py`. A block's rows must share a fold
(`prepare/parsing.py`), and totals must allow for errors that they share (`answers/totals/`).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask, distinct, positions_by_code
from ebdask.base.summary import WarningCode
from ebdask.model.hashing import FoldRule
from ebdask.model.noise.protocol import CONTROL, Noise
from ebdask.model.prepare.chunks import UnitKeys
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Adjustment, Observed, OwnMixture, Pooled

#: A sentence and its warning's code. Without a code it is a note.
Remark = tuple[WarningCode | None, str]

#: Rows of one metric that fix its correlations to about 0.01, and the most rows of all metrics.
METRIC_ROWS, MOST_ROWS = 30_000, 1_000_000


class MetricPrior(NamedTuple):
    noise: Noise
    prior: Prior


@dataclass(frozen=True)
class Links(Columns):
    """What ties each row to others."""

    #: A hash of the group if the rows are arms, and otherwise of the id.
    experiment: Hashes
    #: A hash of the id, which an arm's metrics share.
    arm: Hashes
    #: The metric's place among those that have a fit, or −1.
    metric: Integers
    #: The correlation of a lift's noise with the noise that all arms of its experiment share.
    control_loading: Floats
    #: For an older model's relative lifts: −1 where a negative control reverses the noise.
    noise_sign: Integers | None
    units: UnitKeys | None
    #: In a joint fit: the leading covariates, as `CovariateBands` packs them.
    bands: Hashes | None


@dataclass(frozen=True)
class Members(Links):
    """Rows of any metrics, with their prior means and their links."""

    #: Their `noise` is only the family. `by_metric` gives each metric's own parameters.
    rows: Observed

    def with_adjustment(self, adjustment: Adjustment) -> "Members":
        return replace(self, rows=replace(self.rows, adjustment=adjustment))

    def about(self, pooled: Pooled) -> "Members":
        return replace(self, rows=replace(self.rows, **vars(pooled)))

    def links_at(self, positions: Integers) -> Links:
        return Links(*(getattr(self, field.name) for field in fields(Links))).take(positions)

    def by_metric(
        self, priors: Sequence[MetricPrior]
    ) -> Iterator[tuple[int, Integers, Observed, Prior]]:
        """By fitted metric: its place, its rows' positions, those rows and its prior.

        Controls are left out.
        """
        codes = np.where(self.rows.status == CONTROL, -1, self.metric)
        for metric, positions in positions_by_code(codes):
            noise, prior = priors[metric]
            yield metric, positions, replace(self.rows.take(positions), noise=noise), prior


@dataclass(frozen=True)
class SharedErrors(Columns):
    """The product of two rows' loadings is the correlation of their posterior errors."""

    #: For two rows of one unit, and for any two in periods that the fit had no data for.
    unit_loading: Floats
    shock_loading: Floats


@dataclass(frozen=True)
class Conditional(Columns):
    """What each row takes from the other rows of its block."""

    #: The product of two arms' loadings is the correlation of their posterior errors.
    error_loading: Floats
    adjustment: Adjustment | None = None
    prob_best: Floats | None = None
    pooled: Pooled | None = None
    own_mixture: OwnMixture | None = None
    shared_errors: SharedErrors | None = None

    def applied_to(self, rows: Observed) -> Observed:
        added = "pooled", "adjustment", "own_mixture"
        return replace(rows, **{name: getattr(self, name) for name in added})


#: Gives each row a key. Rows with equal keys are one block.
Blocks = Callable[[Links], Hashes]


def by_experiment(links: Links) -> Hashes:
    return links.experiment


def by_block(links: Links) -> Hashes:
    """The key of the row's fold, where units or arms have one."""
    return links.experiment if links.units is None else links.units.blocks


def loadings_from_sums(code: Integers, sums: Floats) -> Floats:
    """Loadings on one factor for each code, whose products with the others' add up to these sums.

    That is exact if all are equal.
    """
    rows, total = np.bincount(code), np.bincount(code, sums)
    size = np.sqrt(np.maximum(total * (rows - 1) / np.maximum(rows, 1), 1e-12))
    return np.asarray(sums / size[code])


class MetricRole(NamedTuple):
    """How one metric takes part in a structure."""

    arm_correlation: float | None = None
    is_joint: bool = False
    #: The standard error that the structure's own estimates add to the metric's stated risk.
    risk_error: float = 0.0


class LeadingPattern(TypedDict):
    share: float
    #: By metric: its effects' sd over its typical σ. Negative where it moves against the others.
    sizes: list[float]
    #: The mean size of the correlations between the metrics that it has, if it has several.
    correlation: float | None


class Structure(Protocol):
    @property
    def blocks(self) -> Blocks: ...

    def condition(self, members: Members, priors: Sequence[MetricPrior]) -> Conditional:
        """For the rows of whole blocks."""

    def priors(self, own: Sequence[MetricPrior]) -> Sequence[MetricPrior]:
        """The priors that the conditioned rows are updated under, given each metric's own."""

    def role_of(self, metric: int) -> MetricRole: ...

    def summary(self, metrics: Sequence[str]) -> dict[str, Any]:
        """Its keys of `run.json`."""

    def leading_patterns(self) -> list[LeadingPattern]:
        """For the report, with the commonest first."""


class FittedStructure(NamedTuple):
    structure: Structure
    #: The parameters that each metric's posterior took from these same rows.
    degrees_of_freedom: int
    #: By metric: what its user should hear.
    remarks: Sequence[Sequence[Remark]]


class StructureRule(Protocol):
    """A kind of structure, before it is fitted."""

    @property
    def blocks(self) -> Blocks: ...

    def draw(self, members: Members, rule: FoldRule, usable: Integers) -> "BlockSample":
        """From whole blocks. `usable` has the rows of each fitted metric in the whole table."""

    def fit(
        self, sample: Members, priors: Sequence[MetricPrior], are_levels: Mask
    ) -> FittedStructure:
        """To that sample. `are_levels` tells the kind of each covariate in its `bands`."""


@dataclass(frozen=True)
class BlockSample(Columns):
    #: The block's place in a random order, counted in rows of the rarest metric that it has.
    turn: Floats
    members: Members
    most_rows: int = MOST_ROWS

    @staticmethod
    def merge(samples: Sequence["BlockSample"]) -> "BlockSample":
        """The first blocks, which are the same however the table is partitioned."""
        joined = BlockSample.concat(samples)
        if len(joined) <= (most := joined.most_rows):
            return joined
        return joined.where(joined.turn <= np.partition(joined.turn, most - 1)[most - 1])


def block_turns(
    members: Members, blocks: Blocks, rule: FoldRule, usable: Integers
) -> tuple[Integers, Floats]:
    """Each row's block, and each block's `turn`."""
    keys, code = distinct(blocks(members))
    is_fitted = (members.metric >= 0) & (members.rows.status != CONTROL)
    rarest = np.full(len(keys), usable.max())
    np.minimum.at(rarest, code[is_fitted], usable[members.metric[is_fitted]])
    return code, rule.priority(keys) * rarest


def draw_experiments(members: Members, rule: FoldRule, usable: Integers) -> BlockSample:
    code, turn = block_turns(members, by_experiment, rule, usable)
    is_fitted = (members.metric >= 0) & (members.rows.status != CONTROL)
    return BlockSample(turn[code], members).take(is_fitted & (turn[code] < METRIC_ROWS))
