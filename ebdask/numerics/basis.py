"""Features for the smooth model: lines, curves, indicators and products of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.arrays import Floats, Integers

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

    def line(self, numbers: Floats, column: int) -> Floats:
        low, high, mean, sd = self.lines[column]
        return _zero_missing((numbers[column].clip(low, high) - mean) / sd)

    def rank(self, numbers: Floats, column: int) -> Floats:
        knots, heights = self.knots[column], self.heights[column]
        # A sum of clipped ramps is several times quicker than a search for each value's segment.
        ramps = numbers[column].clip(knots[:-1, None], knots[1:, None])
        ramps -= knots[:-1, None]
        return _zero_missing((np.diff(heights) / np.diff(knots)) @ ramps + heights[0])

    def curves(self, numbers: Floats, column: int, degree: int) -> Floats:
        """Legendre polynomials of the rank, from degree 1, damped by degree."""
        rank = self.rank(numbers, column)
        curves = np.empty((degree + 1, len(rank)), np.float32)
        curves[0], curves[1] = 1, rank
        for k in range(2, degree + 1):
            np.multiply(rank, curves[k - 1], out=curves[k])
            curves[k] *= (2 * k - 1) / k
            curves[k] -= (k - 1) / k * curves[k - 2]
        degrees = np.arange(1, degree + 1, dtype=np.float32)[:, None]
        curves[1:] *= np.sqrt(2 * degrees + 1) / degrees**ROUGHNESS_DECAY
        return curves[1:]

    def expand(self, terms: Sequence[Term], numbers: Floats, codes: Integers) -> Floats:
        """The terms' features, one to a row."""
        degrees: dict[int, int] = {}
        for kind, column, size, other in terms:
            for used in {"curve": [column], "pair": [column, other]}.get(kind, []):
                degrees[used] = max(degrees.get(used, 0), size)
        curves = {column: self.curves(numbers, column, size) for column, size in degrees.items()}
        design = np.empty((sum(term.width for term in terms), numbers.shape[1]), np.float32)
        start = 0
        for term in terms:
            kind, column, size, other = term
            out = design[start : (start := start + term.width)]
            if kind == "intercept":
                out[:] = 1
            elif kind == "line":
                out[:] = self.line(numbers, column)
            elif kind == "missing":
                out[:] = np.isnan(numbers[column])
            elif kind == "levels":
                out[:] = codes[column] == np.arange(size)[:, None]
            elif kind == "curve":
                out[:] = curves[column][:size]
            else:
                grid = out.reshape(size, size, numbers.shape[1])
                np.multiply(curves[column][:size, None], curves[other][None, :size], out=grid)
        return design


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
    low = max(ordered[0] - width / 4, inner_low - 2 * width)
    high = min(ordered[-1] + width / 4, inner_high + 2 * width)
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
