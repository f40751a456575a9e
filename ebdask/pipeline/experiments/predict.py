"""Give every row its metric's prior mean, and then what its experiment shows."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats, Integers, Sized
from ebdask.engine.partitions import Partitions
from ebdask.engine.shuffle import Gathered
from ebdask.model.fitted import ExperimentsModel, RowModel
from ebdask.model.hashing import FoldRule, mix
from ebdask.model.rows import Observed
from ebdask.model.structure.gaussian.structure import Pooled, pool
from ebdask.model.structure.protocol import Members
from ebdask.pipeline.experiments.intake import Compared


@dataclass(frozen=True)
class PredictedExperiments(Sized):
    """A partition with its prior means, which are NaN for controls and unfitted metrics."""

    members: Members
    carried: pa.Table
    #: By fitted metric, as in `Predicted`.
    unseen: dict[int, Counter[str]]
    #: As in `Lifts`, and that of sums of squares.
    ratio: Floats | None
    design_effects: Floats | None
    #: By metric without a fit: its rows in each fold, controls aside.
    other_folds: dict[str, Integers]
    pooled: Pooled | None = None


def predict_experiments(
    part: Compared, rule: FoldRule, models: Mapping[str, RowModel]
) -> PredictedExperiments:
    parsed, lifts, size = part.chunk.rows, part.lifts, len(part.chunk.rows)
    surfaces = [model.surfaces for model in models.values() if model.surfaces]
    rows = Observed(
        parsed.estimate,
        parsed.dispersion.copy(),
        parsed.ancillary,
        parsed.status.copy(),
        parsed.noise,
        rule.fold(parsed.fold_key),
        np.full(size, np.nan),
        np.zeros(size, np.float32) if any(s.log_spread for s in surfaces) else None,
        np.zeros(size, np.float32) if any(s.slab_log_odds for s in surfaces) else None,
    )
    places, unseen, other_folds = {name: index for index, name in enumerate(models)}, {}, {}
    for name, positions in part.by_metric():
        if name not in models:
            other_folds[name] = np.bincount(rows.fold[positions], minlength=rule.folds)
        elif len(positions):
            own, unseen[places[name]] = models[name].observe(parsed.take(positions))
            for column in ("dispersion", "status", "prior_mean", "log_spread", "slab_log_odds"):
                if (values := getattr(own, column)) is not None:
                    getattr(rows, column)[positions] = values
    loading = np.zeros(size, np.float32) if lifts is None else lifts.control_loading
    # Unmixed, an id that starts with the group would cancel it when the two are combined.
    keys = part.chunk.experiment, mix(parsed.id_key), part.places(places)
    ratio, effects = (None, None) if lifts is None else (lifts.ratio, lifts.design_effects[1])
    members = Members(*keys, loading, None if lifts is None else lifts.noise_sign, rows)
    return PredictedExperiments(members, part.chunk.carried, unseen, ratio, effects, other_folds)


def members_of(part: PredictedExperiments) -> Members:
    return part.members


def with_pooling(
    parts: Partitions[PredictedExperiments], gathered: Gathered, model: ExperimentsModel
) -> Partitions[PredictedExperiments]:
    roles, best = model.roles, None
    if roles.experiments and roles.has_arms and roles.group:
        best = -1 if roles.experiments.lower_is_better else 1
    pooled = gathered.returned(gathered.parts.map(pool, model.priors, model.dependence, best))
    return parts.map_with(_with, pooled.tasks)


def _with(part: PredictedExperiments, pooled: Pooled) -> PredictedExperiments:
    return replace(part, members=part.members.with_adjustment(pooled.adjustment), pooled=pooled)
