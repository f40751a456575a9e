"""Fit what needs every row: each prior's variance, and how rows inform each other."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from ebdask.base.arrays import merge_by_key
from ebdask.checks.diagnose import in_sample_fit
from ebdask.checks.metric_summary import FitFindings, findings_of_fit
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.noise.protocol import OK
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.prepare.thinning import Thinning
from ebdask.model.priors.variance import ResidualSummary, VarianceEstimator
from ebdask.model.structure.protocol import BlockSample, FittedStructure, StructureRule, by_block
from ebdask.options.fitting import Options
from ebdask.pipeline.apply import ObservedTable
from ebdask.pipeline.learn import Learned


def solve(
    model: FittedModel,
    learned: Mapping[str, Learned],
    structure: StructureRule | None,
    table: ObservedTable,
    options: Options,
) -> tuple[FittedModel, dict[str, FitFindings]]:
    """The finished model, from one that has its samples' priors, and each metric's findings."""
    merge = partial(merge_by_key, merge=ResidualSummary.merge)
    light, thinnings = model.without_learners(), {n: own.thinning for n, own in learned.items()}
    residuals = table.chunks.reduce(_summarise_residuals, merge, light, thinnings)
    estimators, metrics = {}, {}
    for name, own in learned.items():
        in_sample = in_sample_fit(own.model.means)
        estimators[name] = VarianceEstimator(residuals[name], options.folds, in_sample)
        metrics[name] = replace(own.model, prior=own.rule.solve(estimators[name]))
    model, fitted = replace(model, metrics=metrics), None
    if structure is not None:
        fitted = _fit_structure(structure, model, table)
        model = replace(model, structure=fitted.structure)
    findings = {
        name: findings_of_fit(
            metrics[name], estimators[name], own.diagnosis, own.notes, fitted, place, options
        )
        for place, (name, own) in enumerate(learned.items())
    }
    return model, findings


def _summarise_residuals(
    chunk: ObservedChunk, model: FittedModel, thinnings: Mapping[str, Thinning]
) -> dict[str, ResidualSummary]:
    """Each metric's noisy rows, without gross outliers, in the units of its prior variance."""
    summaries = {}
    for name, at, rows in model.by_metric(chunk):
        if chunk.links is not None and thinnings[name].shares:
            rows = rows.where(
                thinnings[name].counts(by_block(chunk.links)[at], chunk.links.arm[at])
            )
        radius = model.metrics[name].prior.bulk_radius
        rows = rows.where((rows.status == OK) & ~is_gross(rows, radius))
        residual, variance = rows.residual, rows.noise_variance
        if rows.noise.squares_are_sufficient:
            unit = rows.noise.prior_unit(rows, rows.prior_mean)
            residual, variance = residual / np.sqrt(unit), variance / unit
        summaries[name] = ResidualSummary.of(residual, variance, rows.fold)
    return summaries


def _fit_structure(
    kind: StructureRule, model: FittedModel, table: ObservedTable
) -> FittedStructure:
    assert table.blocks is not None
    usable = np.array([table.censuses[name].usable for name in model.metrics])
    samples = table.blocks.parts.map(kind.draw, model.rule, usable)
    members = samples.merged(BlockSample.merge).map(attrgetter("members"))
    are_levels = model.bands.are_levels if model.bands else np.zeros(0, bool)
    return members.map(kind.fit, model.priors, are_levels).collect()[0]
