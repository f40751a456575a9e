"""The last statistical pass: every row's share of the risk, the figures and the counts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Additive, Floats, Integers, Positions, batches, take_rows
from ebdask.checks.exhibits import EXTRACT_ROWS, LEAST_EXTRACT_ROWS, Extract
from ebdask.checks.risk import RiskSums, risk_sums
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.noise.protocol import CONTROL, OK
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.columns import POSTERIOR_BATCH
from ebdask.model.posterior.update import update
from ebdask.model.rows import Observed, overlap_effect


@dataclass(frozen=True)
class Tally(Additive):
    """Sums over the rows of one fitted metric."""

    risk: RiskSums
    extract: Extract
    unseen: dict[str, int]
    by_status: Integers
    fold_rows: Integers
    #: By fold: the sum of the rows' prior variances.
    fold_variances: Floats
    gross_outliers: Integers
    #: The rows with each filler value, then those with zeros, and last the separated ones.
    filler_rows: Integers


@dataclass(frozen=True)
class TableTally(Additive):
    by_metric: dict[str, Tally]
    #: For each metric without a fit: its rows in each fold.
    unfitted_folds: dict[str, Integers]
    #: The rows in each fold, controls included.
    fold_rows: Integers
    #: By carried column.
    null_counts: Integers


def tally_chunk(chunk: ObservedChunk, model: FittedModel, usable: Mapping[str, int]) -> TableTally:
    """`usable` has the usable rows of each metric in the whole table."""
    extracted = max(EXTRACT_ROWS // max(len(usable), 1), LEAST_EXTRACT_ROWS)
    by_metric = {
        name: _tally(chunk, positions, rows, model, name, max(usable[name] // extracted, 1))
        for name, positions, rows in model.by_metric(chunk)
    }
    fold_rows = np.bincount(chunk.rows.fold, minlength=model.rule.folds)
    null_counts = np.array([column.null_count for column in chunk.carried.columns])
    return TableTally(by_metric, chunk.unfitted_folds, fold_rows, null_counts)


def _tally(
    chunk: ObservedChunk,
    positions: Positions,
    every: Observed,
    model: FittedModel,
    name: str,
    stride: int,
) -> Tally:
    """One row in every `stride` goes into the figures."""
    own, folds, is_relative = model.metrics[name], model.rule.folds, model.roles.is_relative
    prior, design_effects = (
        model.conditional_priors[name],
        take_rows(chunk.design_effects, positions),
    )
    if units := model.roles.units:
        of_arms = np.ones(len(every)) if design_effects is None else design_effects
        design_effects = of_arms * overlap_effect(units.window).of_squares
    risks, extracts, fold_variances = [], [], np.zeros(folds)
    for batch in batches(len(every), 2 * POSTERIOR_BATCH):
        rows, inflation = every.take(batch), take_rows(design_effects, batch)
        posterior = update(rows.adjusted(), prior)
        if units:
            posterior = replace(posterior, prior_variance=own.prior.variance(rows))
        risks.append(risk_sums(rows, posterior, own.grand_mean, prior, inflation, is_relative))
        extracts.append(Extract.of(rows, posterior, stride, own, prior))
        fold_variances += np.bincount(rows.fold, posterior.prior_variance, folds)
    filled = [every.estimate == value for value in own.fillers.values]
    filled += [own.fillers.with_zeros(every), own.fillers.separated(every)]
    return Tally(
        RiskSums.merge(risks),
        Extract.merge(extracts),
        chunk.unseen[name],
        np.bincount(every.status, minlength=CONTROL),
        np.bincount(every.fold, minlength=folds),
        fold_variances,
        np.sum(is_gross(every, prior.bulk_radius) & (every.status == OK)),
        np.array([np.count_nonzero(mask) for mask in filled]),
    )
