"""Mergeable summaries for weighted least squares."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from ebdask.base.arrays import Floats, Integers

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Gram:
    """XᵀWX, XᵀWy and yᵀWy."""

    xx: Floats
    xy: Floats
    yy: float
    rows: int

    @staticmethod
    def of(design: Floats, y: Floats, weight: Floats) -> "Gram":
        """From a design with one row for each feature, which is overwritten."""
        root = np.sqrt(weight)
        design *= root.astype(design.dtype)
        scaled = y * root
        xx, xy = design @ design.T, design @ scaled.astype(design.dtype)
        return Gram(xx.astype(np.float64), xy.astype(np.float64), float(scaled @ scaled), len(y))

    @staticmethod
    def merge(grams: Iterable["Gram"]) -> "Gram":
        return reduce(Gram.__add__, grams)

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(
            self.xx + other.xx, self.xy + other.xy, self.yy + other.yy, self.rows + other.rows
        )

    def select(self, features: Integers) -> "Gram":
        return Gram(self.xx[np.ix_(features, features)], self.xy[features], self.yy, self.rows)

    def residual_squares(self, coefficients: Floats) -> float:
        return float(self.yy - coefficients @ (2 * self.xy - self.xx @ coefficients))


def sums_without_each(summaries: list[Summary]) -> list[Summary]:
    """The sum without each in turn, and last that of all. Subtracting would lose precision."""
    return [reduce(add, summaries[:i] + summaries[i + 1 :]) for i in range(len(summaries) + 1)]
