"""The last statistical pass: every row's share of the risk, the figures and the counts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Integers, batches
from ebdask.checks.exhibits import Extract
from ebdask.checks.risk import RiskSums, risk_sums
from ebdask.model.fitted import FittedModel, Predicted
from ebdask.model.noise.protocol import CONTROL, OK
from ebdask.model.numerics.fillers import Fillers
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.columns import POSTERIOR_BATCH
from ebdask.model.posterior.update import update
from ebdask.model.priors.grand_mean import GrandMean
from ebdask.model.priors.prior import Prior


@dataclass(frozen=True)
class Tally:
    risk: RiskSums
    extract: Extract
    unseen: Counter[str]
    by_status: Integers
    fold_rows: Integers
    #: By fold: the sum of the rows' prior variances.
    fold_variances: Floats
    gross_outliers: Integers
    #: The rows with each filler value, and last those with zeros.
    filler_rows: Integers
    null_counts: Integers

    @staticmethod
    def merge(parts: Sequence["Tally"]) -> "Tally":
        risks, extracts, unseen, *sums = zip(*(vars(part).values() for part in parts), strict=True)
        return Tally(
            RiskSums.merge(risks),
            Extract.merge(extracts),
            sum(unseen, Counter()),
            *(np.sum(values, axis=0) for values in sums),
        )


class TallyPlan(NamedTuple):
    """As much of a model as a tally needs, which spares the workers its learners."""

    prior: Prior
    grand: GrandMean
    fillers: Fillers
    folds: int
    id_columns: int
    #: One row in so many goes into the figures.
    stride: int
    is_relative: bool

    @staticmethod
    def of(model: FittedModel, stride: int) -> "TallyPlan":
        shape = model.encoder.rule.folds, max(len(model.roles.id), 1), max(stride, 1)
        return TallyPlan(
            model.prior, model.grand_mean, model.fillers, *shape, model.roles.is_relative
        )


def tally(part: Predicted, plan: TallyPlan) -> Tally:
    prior, grand, fillers, folds, id_columns, stride, is_relative = plan
    ids, every = part.carried.select(range(id_columns)), part.rows
    risks, extracts, fold_variances = [], [], np.zeros(folds)
    for batch in batches(len(every), 2 * POSTERIOR_BATCH):
        rows = every.take(batch)
        posterior = update(rows.adjusted(), prior)
        inflation = None if part.design_effects is None else part.design_effects[batch]
        risks.append(risk_sums(rows, posterior, grand, prior, inflation, is_relative))
        extract = Extract.of(rows, posterior, ids[batch], stride, prior.bulk_radius)
        extracts.append(extract.as_relative_lifts() if is_relative else extract)
        fold_variances += np.bincount(rows.fold, posterior.prior_variance, folds)
    filled = [*(every.estimate == value for value in fillers.values), fillers.with_zeros(every)]
    return Tally(
        RiskSums.merge(risks),
        Extract.merge(extracts),
        part.unseen,
        np.bincount(every.status, minlength=CONTROL),
        np.bincount(every.fold, minlength=folds),
        fold_variances,
        np.sum(is_gross(every, prior.bulk_radius) & (every.status == OK)),
        np.array([np.count_nonzero(mask) for mask in filled]),
        np.array([column.null_count for column in part.carried.columns]),
    )
