"""The sums behind one step of backfitting, for several fits in one pass over the rows."""

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.kernels import compiled


@compiled
def sum_by_level(
    values: Floats,
    weights: Floats,
    fold: Integers,
    codes: Integers,
    factor: int,
    effects: Floats,
    starts: Integers,
    models: Integers,
    trains: Mask,
) -> tuple[Floats, Floats]:
    """Σw and Σwr by level and fit, and Σwr² and the rows by fit. r is net of the other factors.

    `effects` has a column for each fit, and rows for each factor's levels from its start on. A fit
    takes the values and weights of its model, in the folds that train it.
    """
    fits = len(models)
    by_level = np.zeros((starts[factor + 1] - starts[factor], fits, 2))
    overall, others = np.zeros((2, fits)), np.zeros(fits)
    for row in range(len(fold)):
        for other in range(len(codes)):
            if other != factor:
                level = starts[other] + codes[other, row]
                for fit in range(fits):
                    others[fit] += effects[level, fit]
        level = codes[factor, row]
        for fit in range(fits):
            weight = weights[models[fit], row] * trains[fold[row], fit]
            residual, others[fit] = values[models[fit], row] - others[fit], 0
            by_level[level, fit, 0] += weight
            by_level[level, fit, 1] += weight * residual
            overall[0, fit] += weight * residual**2
            overall[1, fit] += weight > 0
    return by_level, overall
