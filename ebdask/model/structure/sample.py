"""A bounded sample of whole blocks, in which rare metrics are as well seen as common ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Floats, Integers, distinct
from ebdask.model.hashing import FoldRule
from ebdask.model.noise.protocol import CONTROL
from ebdask.model.structure.protocol import Blocks, Members

#: Rows of one metric that fix its correlations to about 0.01, and the most rows of all metrics.
METRIC_ROWS, MOST_ROWS = 30_000, 1_000_000


@dataclass(frozen=True)
class BlockSample(Columns):
    #: The block's place in a random order, counted in rows of the rarest metric that it has.
    turn: Floats
    members: Members

    @staticmethod
    def merge(samples: Sequence["BlockSample"]) -> "BlockSample":
        """The first blocks, which are the same however the table is partitioned."""
        joined = BlockSample.concat(samples)
        if len(joined) <= MOST_ROWS:
            return joined
        return joined.where(joined.turn <= np.partition(joined.turn, MOST_ROWS)[MOST_ROWS])


def draw_blocks(members: Members, blocks: Blocks, rule: FoldRule, usable: Integers) -> BlockSample:
    """`usable` has the rows of each fitted metric in the whole table."""
    keys, code = distinct(blocks(members))
    is_fitted = (members.metric >= 0) & (members.rows.status != CONTROL)
    rarest = np.full(len(keys), usable.max())
    np.minimum.at(rarest, code[is_fitted], usable[members.metric[is_fitted]])
    turn = (rule.priority(keys) * rarest)[code]
    return BlockSample(turn, members).take(is_fitted & (turn < METRIC_ROWS))
