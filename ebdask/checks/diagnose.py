"""What the pilot sample and the summary of every row show about a fit."""

from dataclasses import dataclass, field, replace

import numpy as np

from ebdask.checks.covariates import explained_share, find_leaks, importances
from ebdask.checks.mislabelled import misnamed_noise, ratio_evidence
from ebdask.checks.warnings.model import ModelFindings
from ebdask.model.means.choose import PriorMeans
from ebdask.model.means.linear import LinearModel
from ebdask.model.noise.protocol import Noise
from ebdask.model.noise.ties import describe_tie, rank_correlation
from ebdask.model.numerics.outliers import Fillers
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.mixture import Mixture, variance_standard_error
from ebdask.model.priors.normal import GrandMean
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import ResidualSample
from ebdask.model.priors.variance import LEAST_ROWS, InSampleFit, VarianceEstimator
from ebdask.model.priors.working import working_rows
from ebdask.options.fitting import Options

#: Fewer rows cannot tell weak covariates from useless ones.
ROWS_TO_DISMISS_COVARIATES = 800
#: A covariate seems to name units if it is among the first few and adds this share to the error
#: when shuffled, and has so many levels, with at most so many rows in a typical one.
LEADING_COVARIATES, LEAST_RISE, LEAST_UNITS, MOST_UNIT_ROWS = 3, 0.05, 50, 100
#: A trend is worth a note from this share of the estimates' variance, and this rank correlation.
TREND_SHARE, TREND_CORRELATION = 0.1, 0.7


@dataclass(frozen=True)
class Diagnosis:
    #: The family of noise, with the parameters that only the residuals can show.
    noise: Noise
    fillers: Fillers
    grand_mean: GrandMean
    importances: dict[str, float]
    #: What the covariates gain, with its standard error. None if the rows are too few to say.
    explained_share: tuple[float, float] | None
    #: A leading covariate that would do better as `unit`.
    likely_unit: str | None
    #: Whether, without any covariate, the prior means clearly follow the rows' precision.
    follows_precision: bool
    findings: ModelFindings = field(default_factory=ModelFindings)


def diagnose_sample(
    sample: ResidualSample,
    prior: Prior,
    means: PriorMeans,
    encoder: Encoder,
    roles: Roles,
    options: Options,
) -> Diagnosis:
    covariates, rows, names = sample.covariates, sample.rows, encoder.names(roles)
    rises, explained = dict[str, float](), None
    if options.learner != "mean" and roles.covariates:
        working = working_rows(rows, prior.mixture)
        rises, of_surfaces = importances(sample, prior, means, encoder, names, roles.owners)
        if len(rows) >= ROWS_TO_DISMISS_COVARIATES:
            share, error = explained_share(working)
            explained = share + of_surfaces, error
    follows_precision = (
        not roles.covariates
        and rows.prior_mean.var() > TREND_SHARE * rows.estimate.var()
        and abs(rank_correlation(rows.prior_mean, rows.dispersion)) > TREND_CORRELATION
    )
    found = rises, explained, _likely_unit(rises, encoder, roles), follows_precision
    return Diagnosis(covariates.noise, sample.fillers, GrandMean.fit(rows), *found)


def _likely_unit(rises: dict[str, float], encoder: Encoder, roles: Roles) -> str | None:
    """As a covariate, a level learns only from its rows in the other folds of the fit."""
    if roles.units or encoder.noise.is_selected:
        return None
    levels = dict(zip(encoder.known_levels(roles), encoder.log_sizes, strict=True))
    for name, rise in list(rises.items())[:LEADING_COVARIATES]:
        if name in levels and rise > LEAST_RISE and len(levels[name]) > LEAST_UNITS:
            return name if np.median(levels[name]) <= np.log(MOST_UNIT_ROWS) else None
    return None


def diagnose_input(
    sample: ResidualSample, encoder: Encoder, roles: Roles, options: Options
) -> ModelFindings:
    """Columns that are not what the options take them for. No two of these rows share a control."""
    rows, noise = sample.rows, sample.rows.noise
    tie = sample.noise_tie
    if roles.scale == "fisher":  # The error of r itself may have been given for that of its z.
        reported = replace(rows, estimate=roles.working_scale.reported(rows.estimate))
        tie = describe_tie(reported, sample.covariates.numbers)
    findings = ModelFindings(
        noise_tie=None if options.sequential else tie,
        misnamed=misnamed_noise(roles.measurements),
        noise_error=noise.relative_error,
    )
    if noise.parameters.keys() & {"selected_z", "selected_p"}:
        degrees = noise.sampling(rows, rows.estimate).degrees
        if degrees is not None:
            findings = replace(findings, selected_degrees=float(np.median(degrees)))
    if not sample.is_noisy or noise.is_selected:  # Selection shapes all that is examined below.
        return findings
    if options.learner != "mean" and roles.covariates:
        is_shown = ~noise.is_withheld(rows)
        shown = sample.covariates.where(is_shown), rows.where(is_shown)
        leaks = find_leaks(*shown, encoder.names(roles), options.seed)
        findings = replace(findings, leaks=leaks)
    if not noise.squares_are_sufficient:
        least = 1e-3 * variance_standard_error(rows)
        first, second = (Mixture.single(a).log_likelihood(rows) for a in (least, 2 * least))
        findings = replace(findings, has_zero_prior_variance=first > second)
    # Confidence limits are checked for their scale when they are parsed.
    if noise.stated and roles.scale == "identity" and "ci_lower" not in roles.measurements:
        column = str(roles.measurements["estimate"])
        if evidence := ratio_evidence(rows, column):
            findings = replace(findings, ratios=(column, evidence))
    return findings


def with_table_findings(
    diagnosis: Diagnosis, estimator: VarianceEstimator, prior: Prior, criterion: str
) -> ModelFindings:
    is_zero = diagnosis.findings.has_zero_prior_variance
    if diagnosis.noise.squares_are_sufficient and estimator.pooled.rows >= LEAST_ROWS:
        is_zero = estimator.estimate(criterion) == 0
    return replace(
        diagnosis.findings,
        has_zero_prior_variance=is_zero and not prior.surfaces,
        explained_share=diagnosis.explained_share,
        is_shaped_by_noise=len(prior.mixture.weights) > 1
        and not diagnosis.noise.has_normal_residuals,
        fold_rows=[fold.rows for fold in estimator.folds],
    )


def in_sample_fit(means: PriorMeans) -> InSampleFit:
    first = means.predictors[0]
    if isinstance(first, LinearModel) and first.rank:
        return InSampleFit(first.rank, first.leveraged_variance)
    return InSampleFit()
