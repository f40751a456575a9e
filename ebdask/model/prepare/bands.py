"""The leading covariates in 8 bytes for each row, for a joint fit's weights to follow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats, Hashes, Integers
from ebdask.model.prepare.encoder import positions_in
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.prepare.roles import Roles

#: Each covariate takes four bits. The last band is for missing numbers, and for rare levels.
BANDS, MOST_COVARIATES = 16, 16
EXAMINED_ROWS = 20_000


@dataclass(frozen=True)
class CovariateBands:
    """A number falls into one of its quantiles, and a level into one of the commonest."""

    #: For each covariate: its place among the numbers and then the levels.
    places: tuple[int, ...]
    #: Its quantiles, or the hashes of its levels.
    marks: tuple[Floats, ...]

    @staticmethod
    def of(sample: ParsedRows, roles: Roles, leading: Sequence[str]) -> "CovariateBands":
        sample, names, owners = (
            sample.head(EXAMINED_ROWS),
            [*roles.numbers, *roles.levels],
            roles.owners,
        )
        ranks = {name: rank for rank, name in enumerate(dict.fromkeys(leading))}
        places = sorted(range(len(names)), key=lambda at: ranks.get(owners[names[at]], len(ranks)))
        columns = [(sample.numbers + sample.levels)[place] for place in places[:MOST_COVARIATES]]
        return CovariateBands(tuple(places[:MOST_COVARIATES]), tuple(map(_marks, columns)))

    @property
    def are_levels(self) -> Floats:
        return np.array([marks.dtype == np.uint64 for marks in self.marks], bool)

    def packed(self, rows: ParsedRows) -> Hashes:
        found = np.zeros(len(rows), np.uint64)
        for index, (place, marks) in enumerate(zip(self.places, self.marks, strict=True)):
            values = (rows.numbers + rows.levels)[place]
            if marks.dtype == np.uint64:
                band: Integers = positions_in(marks, values) % BANDS
            else:
                band = np.zeros(len(rows), np.uint8)
                for mark in marks.tolist():  # For so few marks, this is quicker than a search.
                    band += values > mark
                band[~np.isfinite(values)] = BANDS - 1
            found |= band.astype(np.uint64) << np.uint64(4 * index)
        return found


def unpacked(bands: Hashes, covariates: int) -> list[Integers]:
    shifted = (bands >> np.uint64(4 * index) for index in range(covariates))
    return [(each % np.uint64(BANDS)).astype(np.intp) for each in shifted]


def _marks(values: Floats) -> Floats:
    if values.dtype == np.uint64:
        levels, counts = np.unique(values, return_counts=True)
        return np.asarray(levels[np.argsort(-counts, kind="stable")[: BANDS - 1]])
    finite = np.append(
        values[np.isfinite(values)].astype(np.float64), [0.0][: not np.isfinite(values).any()]
    )
    return np.asarray(np.quantile(finite, np.arange(1, BANDS - 1) / (BANDS - 1), method="nearest"))
