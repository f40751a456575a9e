"""Features for the smooth model: lines, curves, indicators and products of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers

#: Rows enough to place a dozen quantiles.
KNOT_ROWS = 20_000
#: Degree k is scaled down by k to this power, so that one ridge penalty favours smooth curves.
ROUGHNESS_DECAY = 1.5


class Term(NamedTuple):
    """A group of features whose coefficients share one prior variance."""

    kind: str  # intercept, line, missing, curve, pair or levels
    column: int = 0
    #: The degree of a curve or of each side of a pair, or the number of levels.
    size: int = 1
    other: int = 0

    @property
    def width(self) -> int:
        return self.size**2 if self.kind == "pair" else self.size


@dataclass(frozen=True)
class Basis:
    """For each numeric covariate: a standardised line, and a map onto [−1, 1] by rank."""

    #: Rows of (low, high, mean, sd). Values are clipped to the first two.
    lines: Floats
    #: The map is linear between these quantiles, which it takes to these heights.
    knots: tuple[Floats, ...]
    heights: tuple[Floats, ...]
    #: How many distinct values were seen, which bounds a curve's degree.
    distinct: tuple[int, ...]

    def straight(self, numbers: Floats, columns: Sequence[int]) -> Floats:
        """The columns' lines, one to a row."""
        low, high, mean, sd = self.lines[list(columns)].T[:, :, None]
        values = numbers[list(columns)]
        values.clip(low, high, out=values)
        values -= mean
        values /= sd
        return _zero_missing(values)

    def ranks(self, numbers: Floats, columns: Sequence[int]) -> Floats:
        ranks = numbers[list(columns)]
        first = np.array([[*self.knots[c][:2], *self.heights[c][:2]] for c in columns], np.float32)
        low, high, bottom, top = first.reshape(-1, 4).T[:, :, None]
        ranks.clip(low, high, out=ranks)
        ranks -= low
        ranks *= (top - bottom) / (high - low)
        ranks += bottom
        for rank, column in zip(ranks, columns, strict=True):
            if len(knots := self.knots[column][1:]) > 1:
                # A sum of clipped ramps is several times quicker than a search for each segment.
                ramps = numbers[column].clip(knots[:-1, None], knots[1:, None])
                ramps -= knots[:-1, None]
                rank += (np.diff(self.heights[column][1:]) / np.diff(knots)) @ ramps
        return _zero_missing(ranks)

    def curves(self, numbers: Floats, columns: Sequence[int], degree: int) -> Floats:
        """Legendre polynomials of the ranks, damped by degree: by degree from 1, column and row.

        All columns go at once, since threads that make many short calls wait on each other.
        """
        ranks = self.ranks(numbers, columns)
        curves = np.empty((degree + 1, *ranks.shape), np.float32)
        curves[0], curves[1:2] = 1, ranks
        for k in range(2, degree + 1):
            np.multiply(ranks, curves[k - 1], out=curves[k])
            curves[k] *= (2 * k - 1) / (k - 1)
            curves[k] -= curves[k - 2]
            curves[k] *= (k - 1) / k
        curves[1:] *= _damping(degree)[:, None, None]
        return curves[1:]

    def expand(self, terms: Sequence[Term], numbers: Floats, codes: Integers) -> Floats:
        """The terms' features, one to a row."""
        bent = [term for term in terms if term.kind in ("curve", "pair")]
        columns = sorted({t.column for t in bent} | {t.other for t in bent if t.kind == "pair"})
        every = self.curves(numbers, columns, max((term.size for term in bent), default=0))
        curves = dict(zip(columns, every.swapaxes(0, 1), strict=True))
        starts = np.cumsum([0, *(term.width for term in terms)])
        design = np.empty((starts[-1], numbers.shape[1]), np.float32)
        lines = [place for place, term in enumerate(terms) if term.kind == "line"]
        design[starts[lines]] = self.straight(numbers, [terms[place].column for place in lines])
        for (kind, column, size, other), start, stop in zip(
            terms, starts, starts[1:], strict=False
        ):
            out = design[start:stop]
            if kind == "intercept":
                out[:] = 1
            elif kind == "missing":
                out[:] = np.isnan(numbers[column])
            elif kind == "levels":
                out[:] = codes[column] == np.arange(size)[:, None]
            elif kind == "curve":
                out[:] = curves[column][:size]
            elif kind == "pair":
                grid = out.reshape(size, size, numbers.shape[1])
                np.multiply(curves[column][:size, None], curves[other][None, :size], out=grid)
        return design

    def total(
        self, terms: Sequence[Term], coefficients: Floats, numbers: Floats, codes: Integers
    ) -> Floats:
        """The coefficients times what `expand` gives, from compiled loops."""
        from ebdask.model.kernels.smooth import add_curves, add_lines

        numbers, total = np.ascontiguousarray(numbers, np.float32), np.zeros(numbers.shape[1], "f4")
        slopes, if_missing, products, weights = *np.zeros((2, len(numbers))), [], []
        ends = np.cumsum([term.width for term in terms])
        for term, own in zip(terms, np.split(coefficients, ends), strict=False):
            kind, column, size, other = term
            if kind == "intercept":
                total += own[0]
            elif kind == "line":
                slopes[column] += own[0] / self.lines[column, 3]
            elif kind == "missing":
                if_missing[column] += own[0]
            elif kind == "levels":
                total += np.append(own, 0).astype(np.float32)[codes[column]]
            elif kind == "curve":
                products += [(column, k + 1, column, 0) for k in range(size)]
                weights += list(own * _damping(size))
            else:
                products += [(column, j + 1, other, k + 1) for j, k in np.ndindex(size, size)]
                weights += list(own * np.outer(_damping(size), _damping(size)).ravel())
        used = np.flatnonzero((slopes != 0) | (if_missing != 0))
        lines = np.column_stack([self.lines[:, :3], slopes, if_missing]).astype(np.float32)
        add_lines(total, numbers, used, lines[used])
        if products:
            factors = np.array(products)
            used, places = np.unique(factors[:, ::2], return_inverse=True)
            factors[:, ::2], degrees = places.reshape(-1, 2), np.zeros(len(used), np.int64)
            np.maximum.at(degrees, factors[:, ::2], factors[:, 1::2])
            steps = np.arange(max(len(self.knots[column]) for column in used))
            knots, heights = (
                np.array([each[column].take(steps, mode="clip") for column in used], np.float32)
                for each in (self.knots, self.heights)
            )
            scaled = np.array(weights, np.float32)
            add_curves(total, numbers, used, degrees, knots, heights, factors, scaled)
        return total


def _damping(degree: int) -> Floats:
    degrees = np.arange(1, degree + 1, dtype=np.float32)
    return np.asarray(np.sqrt(2 * degrees + 1) / degrees**ROUGHNESS_DECAY)


def fit_basis(numbers: Floats) -> Basis:
    """More rows place more knots."""
    segments = int(np.clip(np.sqrt(numbers.shape[1]) / 4, 4, 12))
    fitted = [_fit_column(values[:KNOT_ROWS], segments) for values in numbers]
    lines, knots, heights, distinct = zip(*fitted, strict=True) if fitted else ((),) * 4
    return Basis(np.array(lines, np.float32).reshape(-1, 4), knots, heights, distinct)


def _fit_column(values: Floats, segments: int) -> tuple[Sequence[float], Floats, Floats, int]:
    ordered = np.sort(values[~np.isnan(values)])
    if len(ordered) == 0 or ordered[-1] - ordered[0] < 1e-12:
        return (0, 0, 0, 1), np.array([0, 1], np.float32), np.zeros(2, np.float32), 1
    margin = max(len(ordered) // 100, 1) if len(ordered) > 8 else 0
    inner_low, inner_high = ordered[margin], ordered[-1 - margin]
    width = inner_high - inner_low if inner_high - inner_low > 1e-12 else np.ptp(ordered)
    # A line may run a little beyond the data, but not out to a stray value.
    # Few values leave more room for the next one.
    room = width * max(1 / 4, 15 / len(ordered))
    low = max(ordered[0] - room, inner_low - 2 * width)
    high = min(ordered[-1] + room, inner_high + 2 * width)
    clipped = ordered.clip(low, high)

    knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, segments + 1).round().astype(int)])
    knots = knots[np.append(True, np.diff(knots) > 1e-20)]
    below, up_to = np.searchsorted(ordered, knots), np.searchsorted(ordered, knots, "right")
    heights = ((below + up_to) / len(ordered) - 1).astype(np.float32)
    straight = np.interp(knots, knots[[0, -1]], heights[[0, -1]])
    if np.abs(heights - straight).max() < 0.2:  # Nearly uniform values need no inner knots.
        knots, heights = knots[[0, -1]], heights[[0, -1]]
    line = (low, high, clipped.mean(), clipped.std())
    return line, knots, heights, 1 + int(np.count_nonzero(np.diff(ordered)))


def _zero_missing(values: Floats) -> Floats:
    if np.isnan(values.sum()):
        values[np.isnan(values)] = 0
    return values
