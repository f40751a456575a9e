"""XGBoost in one process: its inputs, training, and the choice of the number of rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebdask.base.arrays import Columns, Floats, Integers, Mask
from ebdask.model.rows import in_priority_order

#: Rows that place the histogram's cuts.
ROWS_PER_BIN = 40
#: Held-out loss is noisy, so training stops only after this many rounds without a gain.
PATIENCE = 10
#: Predicting the held-out rows after every round would cost as much as training.
ROUNDS_PER_LOOK = 5
#: Few, small trees with long steps, since each round is paid again on every row to predict. The
#: L2 penalty halves the value of a leaf of 300 rows, so chance splits cost little. A split's
#: `gamma` stays 0: a pure interaction shows no gain until its second level.
BOLD_TREES = {"grow_policy": "lossguide", "max_depth": 7, "max_leaves": 18, "max_bin": 512}
BOLD_TREES |= {"eta": 0.5, "lambda": 300}


@dataclass(frozen=True)
class TreeData(Columns):
    label: Floats
    weight: Floats
    #: One row for each feature, float32.
    features: Floats
    #: Rows that judge when to stop, and do not train.
    held_out: Mask
    #: For rows that lie as in the input: what puts them in an order that does not depend on that.
    priority: Floats | None = None


@dataclass(frozen=True)
class TreeSpec:
    params: dict[str, Any]
    rounds: int
    #: "q" for a number and "c" for a level code, for each feature.
    feature_types: tuple[str, ...]
    #: Stop once `PATIENCE` rounds lower the held-out RMSE by less. None runs every round.
    least_gain: float | None = None

    def matrix_options(self) -> dict[str, Any]:
        return {
            # XGBoost checks the types again on every round, so they are only given if needed.
            "feature_types": list(self.feature_types) if "c" in self.feature_types else None,
            "enable_categorical": True,
            "max_bin": self.params.get("max_bin", 256),
        }

    def callbacks(self) -> list[Any]:
        from xgboost.callback import EarlyStopping

        class KeepLowest(EarlyStopping):
            """Gains too small to go on for are still worth keeping, once they are trained."""

            def after_training(self, model: Any) -> Any:
                [losses] = self.stopping_history["held_out"].values()
                return model[: int(np.argmin(losses)) + 1]

        return (
            []
            if self.least_gain is None
            else [KeepLowest(rounds=PATIENCE, min_delta=self.least_gain)]
        )


@dataclass(frozen=True)
class Categories:
    """The commonest levels of some columns, renumbered for trees. Others become missing."""

    columns: tuple[int, ...]
    #: For each column, the new code of each old one. The last entry serves the code −1.
    recodings: tuple[Floats, ...]

    @staticmethod
    def fit(
        codes: Integers, counts: Sequence[int], columns: Sequence[int], most: int
    ) -> "Categories":
        recodings = []
        for column in columns:
            frequency = np.bincount(codes[column], minlength=counts[column])
            commonest = np.argsort(-frequency, kind="stable")[: min(most, (frequency > 0).sum())]
            recoding = np.full(counts[column] + 1, np.nan, np.float32)
            recoding[commonest] = np.arange(len(commonest))
            recodings.append(recoding)
        return Categories(tuple(columns), tuple(recodings))

    def features(self, codes: Integers) -> list[Floats]:
        return [new[codes[c]] for c, new in zip(self.columns, self.recodings, strict=True)]


def train(data: TreeData, spec: TreeSpec) -> bytes:
    import xgboost

    if data.priority is not None:
        data = in_priority_order(data)
    matrix, held_out = _matrices(data, spec, _cuts(data, spec))
    del data
    booster = xgboost.train(
        spec.params,
        matrix,
        spec.rounds,
        evals=[] if spec.least_gain is None else [(held_out, "held_out")],
        callbacks=spec.callbacks(),
        verbose_eval=False,
    )
    return bytes(booster.save_raw("ubj"))


def cross_validate(
    splits: Sequence[TreeData], spec: TreeSpec, least_gain: float = 1e-4
) -> tuple[int, list[Floats]]:
    """The best number of rounds, perhaps 0, and each split's held-out predictions with it.

    The splits advance in step, and stop when the loss no longer falls by the share `least_gain`.
    """
    import xgboost

    cuts = splits and _cuts(splits[0], spec)
    matrices = [_matrices(split, spec, cuts) for split in splits]
    boosters = [xgboost.Booster(spec.params, list(pair)) for pair in matrices]
    truths = [split.take(split.held_out) for split in splits]

    def loss(predictions: Sequence[Floats]) -> float:
        pairs = zip(truths, predictions, strict=True)
        return float(
            sum(truth.weight @ (truth.label - predicted) ** 2 for truth, predicted in pairs)
        )

    best_rounds, best = 0, [np.zeros(len(truth)) for truth in truths]
    for done in range(0, spec.rounds, ROUNDS_PER_LOOK):
        rounds = min(done + ROUNDS_PER_LOOK, spec.rounds)
        for booster, (matrix, _) in zip(boosters, matrices, strict=True):
            for iteration in range(done, rounds):
                booster.update(matrix, iteration)
        predictions = [b.predict(pair[1]) for b, pair in zip(boosters, matrices, strict=True)]
        if loss(predictions) < loss(best) * (1 - least_gain):
            best_rounds, best = rounds, predictions
        elif rounds - best_rounds >= PATIENCE + best_rounds // 8:  # A longer run is flatter.
            break
    return best_rounds, best


def _matrix(data: TreeData, spec: TreeSpec, cuts: Any) -> Any:
    import xgboost

    options = {"nthread": spec.params["nthread"], **spec.matrix_options()}
    return xgboost.QuantileDMatrix(
        data.features.T, data.label, weight=data.weight, ref=cuts, **options
    )


def _matrices(data: TreeData, spec: TreeSpec, cuts: Any) -> tuple[Any, Any]:
    import xgboost

    trained_on = _matrix(data.where(~data.held_out), spec, cuts)
    if not data.held_out.any():
        return trained_on, None
    held_out = data.take(data.held_out)
    return trained_on, xgboost.DMatrix(
        held_out.features.T,
        held_out.label,
        weight=held_out.weight,
        feature_types=spec.matrix_options()["feature_types"],
        enable_categorical=True,
        nthread=spec.params["nthread"],
    )


def _cuts(data: TreeData, spec: TreeSpec) -> Any:
    """Sketching every row costs more than a few rounds do. A few rows serve, with every level."""
    chosen = [np.arange(min(len(data), ROWS_PER_BIN * spec.matrix_options()["max_bin"]))]
    for codes, kind in zip(data.features, spec.feature_types, strict=True):
        if kind == "c":
            slots = np.nan_to_num(codes + 1).astype(np.intp)
            row_with = np.zeros(slots.max() + 1, np.intp)
            row_with[slots] = np.arange(len(codes))
            chosen.append(row_with)
        elif len(codes):  # Otherwise a rare indicator could get no cut.
            ends = np.fmin.reduce(codes), np.fmax.reduce(codes)
            chosen.append(np.array([np.argmax(codes == end) for end in ends]))
    return _matrix(data.take(np.concatenate(chosen)), spec, None)


def inner_splits(inner_part: Integers, enough_held_out: int = 15_000) -> list[Mask]:
    """Held-out masks for five-fold cross-validation, or as few of them as hold enough rows."""
    masks = [mask for fold in range(5) if 0 < (mask := inner_part % 5 == fold).sum() < len(mask)]
    return masks[: -(-5 * enough_held_out // len(inner_part))]
