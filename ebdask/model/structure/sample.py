"""A bounded sample of whole experiments, in which rare metrics are as well seen as common ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Floats, Integers, distinct
from ebdask.model.hashing import FoldRule
from ebdask.model.noise.protocol import CONTROL
from ebdask.model.structure.protocol import Members

#: Rows of one metric that fix its correlations to about 0.01, and the most rows of all metrics.
METRIC_ROWS, MOST_ROWS = 30_000, 1_000_000


@dataclass(frozen=True)
class ExperimentSample(Columns):
    #: Of its experiment's rarest metric, about how many rows come before it in a random order.
    turn: Floats
    members: Members

    @staticmethod
    def merge(samples: Sequence["ExperimentSample"]) -> "ExperimentSample":
        """The first experiments, which are the same however the table is partitioned."""
        joined = ExperimentSample.concat(samples)
        if len(joined) <= MOST_ROWS:
            return joined
        return joined.where(joined.turn <= np.partition(joined.turn, MOST_ROWS)[MOST_ROWS])


def draw_experiments(members: Members, rule: FoldRule, usable: Integers) -> ExperimentSample:
    """`usable` has the rows of each fitted metric in the whole table."""
    experiments, code = distinct(members.experiment)
    is_fitted = (members.metric >= 0) & (members.rows.status != CONTROL)
    rarest = np.full(len(experiments), usable.max())
    np.minimum.at(rarest, code[is_fitted], usable[members.metric[is_fitted]])
    turn = (rule.priority(experiments) * rarest)[code]
    return ExperimentSample(turn, members).take(is_fitted & (turn < METRIC_ROWS))
