"""What the pilot sample and the summary of every row show about a fit."""

from dataclasses import dataclass, replace

from ebdask.assess.covariates import explained_share, find_leaks, importances
from ebdask.assess.risk import GrandMean
from ebdask.assess.warnings import ModelFindings
from ebdask.learn.choose import PriorMeans
from ebdask.learn.linear import LinearModel
from ebdask.noise.protocol import Noise
from ebdask.options.fitting import Options
from ebdask.prepare.encoder import Encoder
from ebdask.prepare.roles import Roles
from ebdask.priors.prior import Prior
from ebdask.priors.sample import ResidualSample
from ebdask.priors.variance import LEAST_ROWS, InSampleFit, VarianceEstimator

#: Fewer rows cannot tell weak covariates from useless ones.
ROWS_TO_DISMISS_COVARIATES = 800


@dataclass(frozen=True)
class Diagnosis:
    bulk_radius: float
    grand_mean: GrandMean
    findings: ModelFindings
    importances: dict[str, float]


def diagnose_sample(
    sample: ResidualSample, means: PriorMeans, encoder: Encoder, roles: Roles, options: Options
) -> Diagnosis:
    covariates, rows, names = sample.covariates, sample.rows, encoder.names(roles)
    findings, rises = ModelFindings(noise_tie=sample.noise_tie), {}
    if options.learner != "mean" and roles.covariates:
        leaks = find_leaks(covariates, rows, names, options.seed) if sample.is_noisy else []
        explained = explained_share(rows) if len(rows) >= ROWS_TO_DISMISS_COVARIATES else None
        findings = replace(findings, leaks=leaks, explained_share=explained)
        rises = importances(covariates, rows, means, encoder, names)
    return Diagnosis(sample.bulk_radius, GrandMean.fit(rows), findings, rises)


def with_table_findings(
    findings: ModelFindings,
    estimator: VarianceEstimator,
    prior: Prior,
    noise: Noise,
    criterion: str,
) -> ModelFindings:
    rows = estimator.pooled
    findings = replace(findings, fold_rows=[fold.rows for fold in estimator.folds])
    if rows.rows >= LEAST_ROWS and prior.name == "normal":
        findings = replace(findings, prior_variance=estimator.estimate(criterion))
    if rows.rows >= LEAST_ROWS and noise.is_stated:
        degrees = max(rows.rows - estimator.in_sample.rank, 1)
        scatter = float(rows.squares @ (1 / rows.noise_variance)) / degrees
        findings = replace(findings, scatter=(scatter, degrees))
    return findings


def in_sample_fit(means: PriorMeans) -> InSampleFit:
    first = means.predictors[0]
    if isinstance(first, LinearModel) and first.rank:
        return InSampleFit(first.rank, first.leveraged_variance)
    return InSampleFit()
