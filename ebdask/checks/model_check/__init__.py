"""One check of the whole model, on a sample of the rows of a fit or of a scoring.

Whatever the effects are, independent noise keeps rows from agreeing too well (`agreement`), and
blurs every edge of their distribution (`blur`). Given the noise, the estimates must then follow the
prior's predictive distribution closely enough for its claims to hold (`predictive`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ebdask.checks.model_check.agreement import Agreement, find_agreement
from ebdask.checks.model_check.blur import Edge, find_early_stopping, find_edge
from ebdask.checks.model_check.likelihood import find_dispersion, find_least_count
from ebdask.checks.model_check.predictive import Misfit, find_misfit
from ebdask.checks.model_check.rows import CheckedRows
from ebdask.checks.model_check.significance import Filter, find_filter
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.noise.dispersion import FittedDispersion
from ebdask.model.numerics.scatter import LowScatter, find_low_scatter
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import with_random_signs


@dataclass(frozen=True)
class Assumptions:
    is_symmetric: bool
    is_sequential: bool
    is_scoring: bool
    #: The coefficients that were fitted to these same rows.
    fitted_degrees: int
    #: Whether the options say that the dispersion is 1, or have it fitted.
    settles_dispersion: bool


@dataclass(frozen=True)
class CheckFindings:
    agreement: Agreement | None = None
    low_scatter: LowScatter | None = None
    significance_filter: Filter | None = None
    #: A clause that gives the evidence.
    early_stopping: str | None = None
    edge: Edge | None = None
    misfit: Misfit | None = None
    dispersion: FittedDispersion | None = None
    #: The least positive count, if smaller ones seem to be withheld.
    least_count: int | None = None


def rows_to_check(chunk: ObservedChunk, model: FittedModel) -> dict[str, CheckedRows]:
    return {
        name: CheckedRows.of(rows, chunk.probes[name], model.metrics[name].prior.bulk_radius)
        for name, _, rows in model.by_metric(chunk)
    }


def check_metrics(
    rows: Mapping[str, CheckedRows], model: FittedModel, assumed: Mapping[str, Assumptions]
) -> dict[str, CheckFindings]:
    priors = {name: prior.marginal or prior for name, prior in model.conditional_priors.items()}
    return {name: _check(rows[name], priors[name], assumed[name]) for name in rows}


def _check(checked: CheckedRows, prior: Prior, assumed: Assumptions) -> CheckFindings:
    independent = checked.independent()
    if len(scattered := independent.scattered()) < 3:
        return CheckFindings()
    found = CheckFindings(agreement=find_agreement(independent, assumed.is_symmetric))
    noise = scattered.rows.noise
    if noise.is_selected and noise.stated:  # The rule's own edge is allowed for, but no other.
        found = replace(found, significance_filter=find_filter(scattered.rows, noise.stated))
    elif noise.has_normal_residuals and not assumed.is_sequential:
        found = _with_the_noise_checked(found, scattered, assumed)
    facets = scattered.facets(with_noise=not assumed.is_sequential)
    rows = scattered.rows.adjusted()
    if assumed.is_symmetric:
        turned = with_random_signs(rows.estimate)
        signs = np.where(turned == rows.estimate, 1, -1)
        rows = replace(rows, estimate=turned, prior_mean=signs * rows.prior_mean)
    return replace(found, misfit=find_misfit(rows, prior, facets, assumed.is_scoring))


def _with_the_noise_checked(
    found: CheckFindings, scattered: CheckedRows, assumed: Assumptions
) -> CheckFindings:
    rows, gaussian = scattered.rows, scattered.as_continuous().rows
    edge = None if scattered.are_ratios_of_counts else find_edge(gaussian, assumed.is_symmetric)
    found = replace(found, edge=edge, early_stopping=find_early_stopping(gaussian))
    if stated := rows.noise.stated:
        low = find_low_scatter(rows, stated, assumed.fitted_degrees)
        found = replace(found, low_scatter=low, significance_filter=find_filter(rows, stated))
    if rows.noise.withheld:
        rows = gaussian
    elif np.isfinite(rows.noise.space.support).any():
        found = replace(found, least_count=find_least_count(rows))
    is_settled = assumed.settles_dispersion or rows.noise.relative_error
    return found if is_settled else replace(found, dispersion=find_dispersion(rows))
