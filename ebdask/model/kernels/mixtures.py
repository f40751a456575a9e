"""Mixtures of normals: their tails and quantiles, and those that Student's t gives.

Components lie down axis 0. Loops run along the rows and call no library, so they are vectorised.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ebdask.base.arrays import Floats
from ebdask.model.kernels import compiled, inlined

#: A loop's last rows are slow unless they fill the processor's vectors, so some spare ones do.
BLOCK, LANES = 384, 16
#: The last step is after a miss this small on the logit scale, and is this short in sds.
TOLERANCE, SHORT_STEP = 1e-3, 4e-3
#: Two starts that differ by fewer sds show a mixture that is nearly normal.
NEARLY_NORMAL = 0.15
#: Newton's method can go round in circles, so after its free steps every other one bisects.
FREE_STEPS, MOST_STEPS = 10, 120
EXP_TERMS = np.array([1 / math.factorial(power) for power in range(11, -1, -1)])
#: Φ(−z) = t·P(2t − 1)·exp(−z²/2) with t = 5/(5 + z), to 12 digits however far out z lies.
TAIL_TERMS = (
    Chebyshev.interpolate(lambda u: erfcx((10 / (u + 1) - 5) / 2**0.5) / (u + 1), 16)
    .convert(kind=Polynomial)
    .coef[::-1]
    .copy()
)


@inlined
def _exp(x: float) -> float:
    """2ᵏ·eʳ for the nearest whole k. Numbers that underflow are slow, so below e⁻⁷⁰⁰ it is 0."""
    kept = min(max(x, -700.0), 700.0)
    power = np.floor(kept * (1 / math.log(2)) + 0.5)
    rest, series = kept - power * math.log(2), 0.0
    for term in range(len(EXP_TERMS)):
        series = series * rest + EXP_TERMS[term]
    scale = np.int64(np.int64(np.int32(power) + 1023) << 52).view(np.float64)
    return float(series * scale if x > -700.0 else 0.0)


@inlined
def _tail_and_bell(z: float) -> tuple[float, float]:
    """Φ(−|z|) and exp(−z²/2)."""
    t, series, bell = 5 / (5 + abs(z)), 0.0, _exp(-0.5 * z * z)
    for term in range(len(TAIL_TERMS)):
        series = series * (2 * t - 1) + TAIL_TERMS[term]
    return t * series * bell, bell


@compiled
def mixture_sides(weights: Floats, means: Floats, variances: Floats, x: float) -> Floats:
    """P(μ > x), P(μ ≥ x) and P(μ ≤ x). A component without variance is a point."""
    sides = np.zeros((3, weights.shape[1]))
    for start in range(0, weights.shape[1], 4 * BLOCK):
        rows = slice(start, start + 4 * BLOCK)
        above, at_least, at_most = sides[0, rows], sides[1, rows], sides[2, rows]
        for k in range(len(weights)):
            weight, mean, variance = weights[k, rows], means[k, rows], variances[k, rows]
            for i in range(len(weight)):
                lesser, _ = _tail_and_bell((x - mean[i]) / math.sqrt(variance[i] + 1e-300))
                lesser = lesser if variance[i] > 0 else 0.0
                near, far = weight[i] * (1 - lesser), weight[i] * lesser
                above[i] += near if mean[i] > x else far
                at_least[i] += near if mean[i] >= x else far
                at_most[i] += near if mean[i] <= x else far
    return sides


@compiled
def mixture_quantiles(
    weights: Floats, means: Floats, variances: Floats, logits: Floats, probits: Floats
) -> Floats:
    """By Newton's method on the logit scale, or else by bisection. Each row has its own goal."""
    found = np.empty(weights.shape[1])
    shares, centres, slopes = np.zeros((3, len(weights), BLOCK))
    at, below, density = np.zeros((3, BLOCK))
    for start in range(0, len(found), BLOCK):
        rows = slice(start, start + BLOCK)
        x, goal, probit = found[rows], logits[rows], probits[rows]
        size = len(x)
        low, high = np.full(size, np.inf), np.full(size, -np.inf)
        centre, spread = np.zeros(size), np.zeros(size)
        for k in range(len(weights)):
            weight, mean, variance = weights[k, rows], means[k, rows], variances[k, rows]
            for i in range(size):
                shares[k, i], centres[k, i] = weight[i], mean[i]
                centre[i] += weight[i] * mean[i]
            for i in range(size):
                sd = math.sqrt(variance[i] + 1e-300)
                slopes[k, i], own = 1 / sd, mean[i] + sd * probit[i]
                low[i], high[i] = min(low[i], own), max(high[i], own)
        for k in range(len(weights)):
            weight, mean, variance = weights[k, rows], means[k, rows], variances[k, rows]
            for i in range(size):
                distance = mean[i] - centre[i]
                spread[i] += weight[i] * (variance[i] + distance * distance)
        for i in range(size):
            spread[i] = math.sqrt(spread[i])
            x[i] = min(max(centre[i] + spread[i] * probit[i], low[i]), high[i])
        # Far from normal, a better start is in the outermost hump that has enough weight.
        outermost, tail = np.full(size, -np.inf), np.exp(-np.abs(goal))
        for k in range(len(weights)):
            for i in range(size):
                reach = abs(probit[i]) * math.sqrt(shares[k, i]) / slopes[k, i]
                own = (centres[k, i] if probit[i] > 0 else -centres[k, i]) + reach
                outermost[i] = max(outermost[i], own if shares[k, i] > tail[i] else -np.inf)
        for i in range(size):
            own = outermost[i] if probit[i] > 0 else -outermost[i]
            x[i] = (
                own if abs(own - x[i]) > NEARLY_NORMAL * spread[i] and abs(own) < np.inf else x[i]
            )
        # Rows that are still going stay at the front, so the sums need no others.
        going, at[:size] = np.arange(size), x
        for count in range(MOST_STEPS):
            below[:size], density[:size] = 0, 1e-300
            for k in range(len(weights)):
                share, mean, slope = shares[k], centres[k], slopes[k]
                for i in range(-(-size // LANES) * LANES):
                    lesser, bell = _tail_and_bell((at[i] - mean[i]) * slope[i])
                    below[i] += share[i] * (1 - lesser if at[i] > mean[i] else lesser)
                    density[i] += share[i] * slope[i] * bell * (2 * math.pi) ** -0.5
            for i in range(size - 1, -1, -1):
                row, chance = going[i], min(max(below[i], 1e-300), 1 - 1e-16)
                miss = math.log(chance / (1 - chance)) - goal[row]
                low[row] = at[i] if miss < 0 else low[row]
                high[row] = high[row] if miss < 0 else at[i]
                step = at[i] - miss * chance * (1 - chance) / density[i]
                is_inside = low[row] <= step and step <= high[row] and abs(miss) < 12
                is_near = abs(miss) < TOLERANCE and abs(step - at[i]) < SHORT_STEP * spread[row]
                is_inside &= count < FREE_STEPS or count % 2 == 1 or is_near
                x[row] = at[i] = step if is_inside else (low[row] + high[row]) / 2
                is_narrow = high[row] - low[row] <= 1e-7 * spread[row]
                if is_narrow or (is_inside and is_near):
                    size -= 1
                    going[i], at[i] = going[size], at[size]
                    for k in range(len(weights)):
                        shares[k, i], centres[k, i] = shares[k, size], centres[k, size]
                        slopes[k, i] = slopes[k, size]
            if size == 0:
                break
    return found


@compiled
def student_sums(
    squares: Floats,
    variances: Floats,
    firsts: Floats,
    steps: Floats,
    scales: Floats,
    degrees: Floats,
    grid: Floats,
) -> Floats:
    """Sum over a grid of log precisions, for each component and row, as `PrecisionGrid.sums` does.

    It gives the greatest log weight, the sum of the weights beside that, and the posterior means of
    p, p², B and B², where p = 1/(variance + σ²) and B = σ²·p. `grid` has the shape (2, nodes,
    components, rows), and gets each node's weight and B unless it has no rows.
    """
    nodes, sums = grid.shape[1], np.zeros((6, *squares.shape))
    logs, precisions, kept = np.empty((3, nodes, BLOCK))
    for k in range(len(squares)):
        for start in range(0, squares.shape[1], BLOCK):
            rows = slice(start, start + BLOCK)
            square, variance = squares[k, rows], variances[k, rows]
            first, step, scale, df = firsts[k, rows], steps[k, rows], scales[rows], degrees[rows]
            size = len(square)
            state = np.zeros((10, size))
            top, mass, p1, p2, b1, b2 = state[0], state[1], state[2], state[3], state[4], state[5]
            own, rise, noise, fall = state[6], state[7], state[8], state[9]
            for i in range(size):
                own[i], rise[i] = _exp(first[i]), _exp(step[i])
            for i in range(size):
                noise[i], fall[i], top[i] = min(scale[i] / own[i], 1e300), 1 / rise[i], -np.inf
            for node in range(nodes):
                log, p, b = logs[node], precisions[node], kept[node]
                for i in range(size):
                    p[i] = 1 / (variance[i] + noise[i])
                    b[i] = noise[i] * p[i] if variance[i] > 1e-17 * noise[i] else 1.0
                for i in range(size):
                    prior = df[i] * (first[i] + node * step[i] - own[i] + 1)
                    log[i] = 0.5 * (prior - square[i] * p[i])
                for i in range(size):
                    top[i] = max(top[i], log[i])
                    own[i] *= rise[i]
                    noise[i] *= fall[i]
            for node in range(nodes):
                weight, p, b = logs[node], precisions[node], kept[node]
                for i in range(size):
                    weight[i] = _exp(weight[i] - top[i]) * math.sqrt(p[i])
                    mass[i] += weight[i]
            for i in range(size):
                own[i] = 1 / mass[i]
            for node in range(nodes):
                weight, p, b = logs[node], precisions[node], kept[node]
                for i in range(size):
                    weight[i] *= own[i]
                    p1[i] += weight[i] * p[i]
                    p2[i] += weight[i] * p[i] * p[i]
                for i in range(size):
                    b1[i] += weight[i] * b[i]
                    b2[i] += weight[i] * b[i] * b[i]
                if grid.shape[3]:
                    for i in range(size):
                        grid[0, node, k, start + i], grid[1, node, k, start + i] = weight[i], b[i]
            for which in range(6):
                for i in range(size):
                    sums[which, k, start + i] = state[which, i]
    return sums
