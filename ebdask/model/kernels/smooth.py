"""Predict with a smooth model, a block of rows at a time and without its design matrix."""

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.kernels import compiled

BLOCK = 256
F = np.float32


@compiled
def add_lines(total: Floats, numbers: Floats, columns: Integers, lines: Floats) -> None:
    """For each column, `lines` has the limits, the mean, the slope and what a NaN adds instead."""
    for place, column in enumerate(columns):
        (low, high, mean, slope, if_missing), x = lines[place], numbers[column]
        for i in range(len(total)):
            total[i] += if_missing if np.isnan(x[i]) else slope * (min(max(x[i], low), high) - mean)


@compiled
def add_curves(
    total: Floats,
    numbers: Floats,
    columns: Integers,
    degrees: Integers,
    knots: Floats,
    heights: Floats,
    factors: Integers,
    coefficients: Floats,
) -> None:
    """Add products of two Legendre polynomials of the columns' ranks, each by its coefficient.

    A row of `factors` has a column's place and a degree, twice. Knots are padded with their last.
    """
    curves = np.ones((len(columns), degrees.max() + 1, BLOCK), F)
    for start in range(0, len(total), BLOCK):
        out = total[start : start + BLOCK]
        for place, column in enumerate(columns):
            x, rank = numbers[column, start : start + BLOCK], curves[place, 1]
            rank[:] = heights[place, 0]
            for knot in range(1, knots.shape[1]):
                low, high = knots[place, knot - 1], knots[place, knot]
                if high > low:
                    slope = (heights[place, knot] - heights[place, knot - 1]) / (high - low)
                    for i in range(len(x)):
                        rank[i] += slope * (min(max(x[i], low), high) - low)
            for i in range(len(x)):
                rank[i] = F(0) if np.isnan(x[i]) else rank[i]
            for k in range(2, degrees[place] + 1):
                new, last, before = curves[place, k], curves[place, k - 1], curves[place, k - 2]
                rise, fall = F((2 * k - 1) / k), F((k - 1) / k)
                for i in range(len(x)):
                    new[i] = rise * rank[i] * last[i] - fall * before[i]
        for term, coefficient in enumerate(coefficients):
            first = curves[factors[term, 0], factors[term, 1]]
            second = curves[factors[term, 2], factors[term, 3]]
            for i in range(len(out)):
                out[i] += coefficient * first[i] * second[i]
