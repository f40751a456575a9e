"""The geometry of the findings' plots, in percent of their frames.

The templates draw them as SVG that stretches to any width, with all text outside it as HTML.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from matplotlib.ticker import MaxNLocator

from ebdask.report.methods import rounded

Point = tuple[float, float]
#: A wild ratio's limit can overflow.
LARGEST = 1e150


class Tick(NamedTuple):
    place: float
    label: str


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    is_logarithmic: bool = False

    @staticmethod
    def over(
        values: Iterable[float | None], is_logarithmic: bool = False, margin: float = 0.04
    ) -> "Axis":
        known = [
            value for value in values if value is not None and (value > 0 or not is_logarithmic)
        ]
        known = [min(value, LARGEST) for value in known]
        known = list(map(math.log, known)) if is_logarithmic else known
        low, high = min(known, default=0), max(known, default=1)
        room = margin * (high - low) if high > low else max(1e-3 * abs(high), 1e-100)
        return Axis(low - room, high + room, is_logarithmic)

    def place(self, value: float) -> float:
        """Beyond 0 and 100 for a value outside the axis."""
        if self.is_logarithmic:
            value = math.log(max(value, 1e-300))
        return round(min(max(100 * (value - self.low) / (self.high - self.low), -500), 500), 2)

    def holds(self, value: float | None) -> bool:
        return value is not None and 0 <= self.place(value) <= 100

    def ticks(self, write: Callable[[float, int], str] = rounded, count: int = 4) -> list[Tick]:
        low, high = (
            math.exp(min(max(end, -600), 600)) if self.is_logarithmic else end
            for end in (self.low, self.high)
        )
        if self.is_logarithmic and high > 8 * low:
            decades = range(math.floor(self.low / math.log(10)), math.ceil(math.log10(high)) + 1)
            values = [
                step * 10.0**d for d in decades for step in ((1, 3) if high < 300 * low else (1,))
            ]
            values = values[:: len(values) // (2 * count) + 1]
        else:
            values = list(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
        digits = 3 + max(math.floor(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
        return [
            Tick(self.place(value), write(value, min(digits, 15)))
            for value in values
            if self.holds(value)
        ]


@dataclass(frozen=True)
class Plot:
    """Shapes by their CSS class."""

    x: Axis
    y: Axis
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    areas: dict[str, str] = field(default_factory=dict)
    lines: dict[str, str] = field(default_factory=dict)
    dots: dict[str, list[Point]] = field(default_factory=dict)

    def placed(self, points: Iterable[Point]) -> list[Point]:
        return [(self.x.place(x), round(100 - self.y.place(y), 2)) for x, y in points]

    def path(self, points: Iterable[Point]) -> str:
        return " ".join(f"{x:g},{y:g}" for x, y in self.placed(points))

    def with_band(
        self,
        x: Sequence[float],
        middle: Sequence[float],
        lower: Sequence[float],
        upper: Sequence[float],
    ) -> "Plot":
        edge = [*zip(x, lower, strict=True), *reversed(list(zip(x, upper, strict=True)))]
        self.areas["band"] = self.path(edge)
        self.lines["shrunk"] = self.path(zip(x, middle, strict=True))
        return self


def steps(edges: Sequence[float], heights: Sequence[float]) -> list[Point]:
    """The outline of a histogram."""
    tops = [
        (edge, h)
        for left, right, h in zip(edges, edges[1:], heights, strict=False)
        for edge in (left, right)
    ]
    return [(edges[0], 0), *tops, (edges[-1], 0)]


class ForestRow(NamedTuple):
    label: str
    #: The value and its interval, as text.
    value: str
    interval: str
    #: Places along the axis. The raw estimate's is None if it has none there.
    middle: float
    lower: float
    upper: float
    raw: float | None
    #: Whether rows were left out before it.
    follows_a_gap: bool = False


class Forest(NamedTuple):
    rows: list[ForestRow]
    ticks: list[Tick]
    #: The place of the line that rows are compared with, if it lies on the axis.
    reference: float | None
