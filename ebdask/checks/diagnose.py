"""What the pilot sample and the summary of every row show about a fit."""

from dataclasses import dataclass, replace

from ebdask.checks.covariates import explained_share, find_leaks, importances
from ebdask.checks.mislabelled import misnamed_noise, ratio_evidence
from ebdask.checks.shared_noise import find_shared_noise
from ebdask.checks.significance import find_filter
from ebdask.checks.warnings.model import ModelFindings
from ebdask.model.means.choose import PriorMeans
from ebdask.model.means.linear import LinearModel
from ebdask.model.noise.protocol import Noise
from ebdask.model.numerics.outliers import Fillers
from ebdask.model.numerics.scatter import find_low_scatter
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.mixture import Mixture, variance_standard_error
from ebdask.model.priors.normal import GrandMean
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import ResidualSample
from ebdask.model.priors.variance import LEAST_ROWS, InSampleFit, VarianceEstimator
from ebdask.options.fitting import Options

#: Fewer rows cannot tell weak covariates from useless ones.
ROWS_TO_DISMISS_COVARIATES = 800


@dataclass(frozen=True)
class Diagnosis:
    #: The family of noise, with the parameters that only the residuals can show.
    noise: Noise
    fillers: Fillers
    grand_mean: GrandMean
    findings: ModelFindings
    importances: dict[str, float]


def diagnose_sample(
    sample: ResidualSample,
    independent: ResidualSample,
    means: PriorMeans,
    encoder: Encoder,
    roles: Roles,
    options: Options,
) -> Diagnosis:
    """The tests behind warnings take the `independent` rows, of which no two share a control."""
    covariates, rows, names = sample.covariates, sample.rows, encoder.names(roles)
    findings, rises = _about_the_noise(independent, roles), {}
    if options.learner != "mean" and roles.covariates:
        findings = _with_leaks(findings, independent, names, options)
        explained = explained_share(rows) if len(rows) >= ROWS_TO_DISMISS_COVARIATES else None
        findings = replace(findings, explained_share=explained)
        rises = importances(covariates, rows, means, encoder, names, roles.owners)
    noise, grand_mean = covariates.noise, GrandMean.fit(rows)
    return Diagnosis(noise, sample.fillers, grand_mean, findings, rises)


def _with_leaks(
    findings: ModelFindings, sample: ResidualSample, names: list[str], options: Options
) -> ModelFindings:
    """A covariate may show both signs. A level then counts as shared noise, a number as a leak."""
    if not sample.is_noisy:
        return findings
    covariates, rows = sample.covariates, sample.rows
    leaks = find_leaks(covariates, rows, names, options.seed)
    stated, in_sample = rows.noise.stated, options.folds == 1
    shared = find_shared_noise(covariates, rows, stated, names, in_sample) if stated else None
    if shared is None:
        return replace(findings, leaks=leaks)
    others = [leak for leak in leaks if leak.covariate != shared.covariate]
    if others != leaks and not shared.is_level:
        return replace(findings, leaks=leaks)
    return replace(findings, leaks=others, shared_noise=shared)


def _about_the_noise(sample: ResidualSample, roles: Roles) -> ModelFindings:
    rows, noise = sample.rows, sample.rows.noise
    findings = ModelFindings(
        noise_tie=sample.noise_tie,
        misnamed=misnamed_noise(roles.measurements),
        noise_error=noise.relative_error,
    )
    if not sample.is_noisy:
        return findings
    if not noise.squares_are_sufficient:
        least = 1e-3 * variance_standard_error(rows)
        first, second = (Mixture.single(a).log_likelihood(rows) for a in (least, 2 * least))
        findings = replace(findings, has_zero_prior_variance=first > second)
    if (stated := noise.stated) is None:
        return findings
    # Confidence limits are checked for their scale when they are parsed.
    if roles.scale == "identity" and "ci_lower" not in roles.measurements:
        column = str(roles.measurements["estimate"])
        if evidence := ratio_evidence(rows, column):
            findings = replace(findings, ratios=(column, evidence))
    return replace(
        findings,
        low_scatter=find_low_scatter(rows, stated, sample.setting.fitted_degrees),
        significance_filter=find_filter(rows, stated),
    )


def with_table_findings(
    findings: ModelFindings,
    estimator: VarianceEstimator,
    prior: Prior,
    noise: Noise,
    criterion: str,
) -> ModelFindings:
    is_zero = findings.has_zero_prior_variance
    if noise.squares_are_sufficient and estimator.pooled.rows >= LEAST_ROWS:
        is_zero = estimator.estimate(criterion) == 0
    return replace(
        findings,
        has_zero_prior_variance=is_zero and prior.name == "normal",
        fold_rows=[fold.rows for fold in estimator.folds],
    )


def in_sample_fit(means: PriorMeans) -> InSampleFit:
    first = means.predictors[0]
    if isinstance(first, LinearModel) and first.rank:
        return InSampleFit(first.rank, first.leveraged_variance)
    return InSampleFit()
