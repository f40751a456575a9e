"""A trained booster, and its predictions."""

import json
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.kernels import COMPILED_ROWS

if TYPE_CHECKING:
    import xgboost

#: The kernel applies every split to every row, so XGBoost is quicker for trees of more nodes.
MOST_COMPILED_NODES = 127


class Nodes(NamedTuple):
    """Every tree's nodes in one list, with each parent before its children."""

    #: Where each tree starts, and last where they end.
    roots: Integers
    #: Left and right, down axis 0. A leaf has −1.
    children: Integers
    columns: Integers
    #: A split's threshold, or a leaf's value.
    values: Floats
    missing_goes_left: Mask
    #: For a split on levels: its row of `is_in_set`, whose members go right. Otherwise −1.
    level_sets: Integers
    #: The last column stands for all further levels.
    is_in_set: Mask

    @staticmethod
    def of(learner: dict[str, Any]) -> "Nodes | None":
        """From XGBoost's JSON. None unless it is a plain sum of small trees."""
        booster, objective = learner["gradient_booster"], learner["objective"]["name"]
        if booster["name"] != "gbtree" or objective != "reg:squarederror":
            return None
        trees = booster["model"]["trees"]
        sizes = [len(tree["left_children"]) for tree in trees]
        is_plain = all(tree["tree_param"]["num_deleted"] == "0" for tree in trees)
        is_plain &= not ("weight_drop" in booster or "weight_drop" in booster["model"])
        if not (trees and is_plain) or np.mean(sizes) > MOST_COMPILED_NODES:
            return None

        def joined(name: str, kind: type) -> Floats:
            return np.array(list(chain.from_iterable(tree[name] for tree in trees)), kind)

        roots = np.cumsum([0, *sizes], dtype=np.int32)
        children = np.array([joined(f"{side}_children", np.int32) for side in ("left", "right")])
        children = np.where(children < 0, children, children + roots[:-1].repeat(sizes))
        # The kernel checks no bounds.
        is_misplaced = (children <= np.arange(roots[-1])) | (children >= roots[-1])
        if is_misplaced[:, children[0] >= 0].any():
            return None
        on_levels = joined("split_type", bool) & (children[0] >= 0)
        level_sets = np.where(on_levels, np.cumsum(on_levels) - 1, -1).astype(np.int32)
        members, set_sizes = joined("categories", np.intp), joined("categories_sizes", np.intp)
        is_in_set = np.zeros((len(set_sizes), members.max(initial=0) + 2), bool)
        is_in_set[np.arange(len(set_sizes)).repeat(set_sizes), members] = True
        splits = joined("split_indices", np.int32), joined("split_conditions", np.float32)
        return Nodes(roots, children, *splits, joined("default_left", bool), level_sets, is_in_set)


@dataclass(frozen=True)
class Booster:
    """In XGBoost's own format. Its predictions start from 0."""

    model: bytes

    @cached_property
    def _loaded(self) -> "xgboost.Booster":
        import xgboost

        # Partitions already run side by side, one to a thread.
        booster = xgboost.Booster(model_file=bytearray(self.model))
        booster.set_param({"nthread": 1})
        return booster

    @cached_property
    def _nodes(self) -> Nodes | None:
        return Nodes.of(json.loads(self._loaded.save_raw("json"))["learner"])

    def __getstate__(self) -> dict[str, bytes]:
        return {"model": self.model}

    def predict(self, features: Floats) -> Floats:
        rows = features.shape[1]
        nodes = self._nodes if rows >= COMPILED_ROWS else None
        if nodes is not None and 0 <= nodes.columns.min() <= nodes.columns.max() < len(features):
            from ebdask.model.kernels.trees import add_trees

            total = np.zeros(rows, np.float32)
            add_trees(total, np.ascontiguousarray(features, np.float32), *nodes)
            return total
        if rows == 0:
            return np.empty(0, np.float32)
        return np.asarray(self._loaded.inplace_predict(features.T, validate_features=False))
