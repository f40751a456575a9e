"""Each row's rank within its metric, and an interval for the rank of its true effect.

An effect of x ranks behind the other effects that exceed x. So the ends of a row's interval map to
ranks through the table's distribution of effects, and the count's own error then widens them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ebdask.base.arrays import Columns, Floats, Integers, Positions, Sized, positions_by_code
from ebdask.model.posterior.columns import Reporting
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.posterior.sketch import EffectSketch

RANK_COLUMNS = "rank", "rank_lower", "rank_upper"
GRID_POINTS = 600
#: Where nearly all that is known of the effects comes from the prior, this bounds the widening.
LEAST_RELIABILITY = 0.05


@dataclass(frozen=True)
class Contenders(Columns):
    #: The highest ranks first.
    score: Floats
    metric: Integers


@dataclass(frozen=True)
class Places(Columns):
    #: One more than the rows of its metric with a higher score.
    place: Floats


def places_by_metric(rows: Contenders, ahead: Integers | None = None) -> Places:
    """`ahead` counts, by metric, the rows elsewhere that beat all of these."""
    place = np.full(len(rows), np.nan)
    for metric, positions in positions_by_code(rows.metric):
        order = positions[np.argsort(-rows.score[positions])]
        ordered = -rows.score[order]
        place[order] = (
            1 + np.searchsorted(ordered, ordered) + (0 if ahead is None else ahead[metric])
        )
    return Places(place)


@dataclass(frozen=True)
class RankTable:
    """Along a grid of x: the expected count of effects up to x, and that count's variance."""

    grid: Floats
    counts: Floats
    variances: Floats
    rows: float

    @staticmethod
    def of(sketch: EffectSketch) -> "RankTable":
        """All rows share the prior's error, which raises the variance of a count.

        The factor is one over the share of the effects' variance that the estimates reveal, by the
        principle of missing information (Louis, 1982).
        """
        grid = sketch.grid(GRID_POINTS)
        grid = np.unique([*grid, np.nextafter(grid[0], -np.inf), -1e-300, 0.0])
        sums = [(sketch.rows @ p, sketch.rows @ (p * (1 - p))) for p in map(sketch.below, grid)]
        counts, variances = np.transpose(sums)
        mean = np.average(sketch.means, weights=sketch.rows)
        known, unknown = sketch.rows @ (sketch.means - mean) ** 2, sketch.rows @ sketch.variances
        reliability = max(known / (known + unknown + 1e-300), LEAST_RELIABILITY)
        return RankTable(grid, counts, variances / reliability, sketch.count)

    def others_below(self, posterior: Posterior, probability: float) -> tuple[Floats, Floats]:
        """For that quantile of each row: the count of other effects below it, and its variance.

        Ties count in favour of a wider interval.
        """
        x = posterior.quantile(probability)
        if probability < 0.5:
            x = np.where(x == 0, -1e-300, x)
        own = posterior.unless_exact(np.full(len(x), probability), 0.5)
        count, variance = (np.interp(x, self.grid, v) for v in (self.counts, self.variances))
        return count - own, (variance - own * (1 - own)).clip(0)


def rank_tables(sketches: Mapping[str, EffectSketch]) -> dict[str, RankTable]:
    return {name: RankTable.of(sketch) for name, sketch in sketches.items()}


@dataclass(frozen=True)
class Ranks(Sized):
    """What a partition needs to know of the whole table."""

    place: Floats
    tables: Mapping[str, RankTable]

    def columns(
        self, metric: str, positions: Positions, posterior: Posterior, reporting: Reporting
    ) -> Floats:
        """The interval always holds the rank."""
        table, place, tail = self.tables[metric], self.place[positions], (1 - reporting.level) / 2
        (low, of_low), (middle, _), (high, of_high) = (
            table.others_below(posterior, probability) for probability in (tail, 0.5, 1 - tail)
        )
        low = middle - np.sqrt((middle - low) ** 2 + ndtri(tail) ** 2 * of_low)
        high = middle + np.sqrt((high - middle) ** 2 + ndtri(tail) ** 2 * of_high)
        best, worst = (table.rows - high, table.rows - low)
        if reporting.rank_sign < 0:
            best, worst = 1 + low, 1 + high
        best, worst = (np.rint(end).clip(1, round(table.rows)) for end in (best, worst))
        return np.array([place, np.minimum(best, place), np.maximum(worst, place)])
