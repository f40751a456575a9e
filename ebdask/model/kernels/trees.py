"""Predict with small trees. Each split is applied to a block of rows at once, with no branches."""

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.kernels import compiled

BLOCK = 512


@compiled
def add_trees(
    total: Floats,
    features: Floats,
    roots: Integers,
    children: Integers,
    columns: Integers,
    values: Floats,
    missing_goes_left: Mask,
    level_sets: Integers,
    is_in_set: Mask,
) -> None:
    """The arguments after the features are the fields of a `Nodes`."""
    places = np.empty(BLOCK, np.int32)
    for start in range(0, len(total), BLOCK):
        out = total[start : start + BLOCK]
        for tree in range(len(roots) - 1):
            places[:] = roots[tree]
            for node in range(roots[tree], roots[tree + 1]):
                here, left, right = np.int32(node), children[0, node], children[1, node]
                if left < 0:
                    continue
                cut = values[node]
                missing = left if missing_goes_left[node] else right
                x = features[columns[node], start : start + BLOCK]
                if level_sets[node] < 0:
                    for i in range(len(x)):
                        to = left if x[i] < cut else right if x[i] >= cut else missing
                        places[i] = to if places[i] == here else places[i]
                    continue
                members = is_in_set[level_sets[node]]
                for i in range(len(x)):
                    level = int(x[i]) if x[i] >= 0 and x[i] < len(members) else len(members) - 1
                    to = missing if np.isnan(x[i]) else right if members[level] else left
                    places[i] = to if places[i] == here else places[i]
            for i in range(len(out)):
                out[i] += values[np.uint32(places[i])]
