"""The prior: its shape from a sample of residuals, and its variance from all of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebdask.arrays import Floats
from ebdask.assess.covariates import explained_share, find_leaks, importances
from ebdask.assess.exhibits import sure_curves
from ebdask.assess.risk import GrandMean
from ebdask.job.fitted import Fitted
from ebdask.job.outcome import Fitting
from ebdask.learn.choose import PriorMeans
from ebdask.learn.linear import LinearModel
from ebdask.learn.protocol import Setting, Training
from ebdask.options.fitting import Options
from ebdask.prepare.encoder import Encoder, Rows
from ebdask.prepare.roles import Roles
from ebdask.priors import normal
from ebdask.priors.choose import fit_prior
from ebdask.priors.prior import Evidence, Prior
from ebdask.priors.summary import ResidualSummary

#: Rows that choose the prior's shape. The binomial likelihood costs several times the normal.
EVIDENCE_ROWS, RATE_EVIDENCE_ROWS = 100_000, 40_000
#: Fewer rows cannot tell weak covariates from useless ones.
ROWS_TO_DISMISS_COVARIATES = 800


@dataclass(frozen=True)
class Diagnosis:
    grand: GrandMean
    findings: dict[str, Any]
    importances: dict[str, float]


def choose_prior(
    training: Training, means: PriorMeans, encoder: Encoder, roles: Roles, options: Options
) -> tuple[Prior, Diagnosis]:
    # A criterion, or an in-sample fit, asks for the classical estimator.
    is_classical = options.folds == 1 or options.criterion != "sure"
    name = "normal" if is_classical and options.prior == "auto" else options.prior
    evidence = training.pilot.map(_evidence, means, training.setting).keep()
    tasks = evidence.map(fit_prior, name), evidence.map(_diagnose, means, encoder, roles, options)
    prior, diagnosis = evidence.engine.compute([partitions.tasks[0] for partitions in tasks])
    return prior, diagnosis


def _evidence(rows: Rows, means: PriorMeans, setting: Setting) -> Evidence:
    rows = rows.head(RATE_EVIDENCE_ROWS if setting.is_rate else EVIDENCE_ROWS)
    return Evidence(rows, means.predict(rows), setting)


def _diagnose(
    evidence: Evidence, means: PriorMeans, encoder: Encoder, roles: Roles, options: Options
) -> Diagnosis:
    covariates, rows, names = evidence.covariates, evidence.rows, encoder.names(roles)
    findings: dict[str, Any] = {"noise_tie": evidence.noise_tie}
    if options.learner == "mean" or not roles.covariates:
        return Diagnosis(GrandMean.fit(rows), findings, {})
    if evidence.is_noisy:
        findings["leaks"] = find_leaks(covariates, rows, names, options.seed)
    if len(rows) >= ROWS_TO_DISMISS_COVARIATES:
        findings["explained_share"] = explained_share(rows)
    return Diagnosis(
        GrandMean.fit(rows), findings, importances(covariates, rows, means, encoder, names)
    )


def solve(
    fitted: Fitted, summary: ResidualSummary, diagnosis: Diagnosis, options: Options
) -> tuple[Fitted, list[dict[str, Any]], Fitting]:
    prior, pooled, folds = fitted.prior, summary.nodes(), options.folds
    in_sample, [first, *_] = normal.InSample(), fitted.means.predictors
    if isinstance(first, LinearModel) and first.rank:
        in_sample = normal.InSample(first.rank, first.leveraged_variance)
    by_sure = normal.fold_variances(summary, folds, "sure", in_sample)
    by_fold = normal.fold_variances(summary, folds, options.criterion, in_sample)
    findings = diagnosis.findings | {"fold_rows": [summary.nodes(f).rows for f in range(folds)]}
    if pooled.rows >= normal.LEAST_FOLD_ROWS:
        if prior.name == "normal" and not fitted.roles.is_rate:
            may_pool = options.prior == "auto" and options.criterion == "sure" and folds > 1
            prior = normal.settle(prior, summary, by_fold, in_sample, may_pool)
        if prior.name == "normal":
            findings["prior_variance"] = normal.best_variance(pooled, options.criterion, in_sample)
        if not fitted.roles.is_rate:
            free = max(pooled.rows - in_sample.rank, 1)
            findings["scatter"] = float(pooled.squares @ (1 / pooled.variance)) / free, free
    described = [
        {"fold": fold, "prior_variance": chosen, "sure_prior_variance": sure}
        for fold, (chosen, sure) in enumerate(zip(by_fold.tolist(), by_sure.tolist(), strict=True))
    ]
    exhibits = {"sure_curves": sure_curves(summary, by_sure), "importances": diagnosis.importances}
    fitting = Fitting(findings, exhibits, in_sample.rank + _prior_parameters(prior))
    return replace(fitted, prior=prior), described, fitting


def _prior_parameters(prior: Prior) -> float:
    """Each variance fitted in sample costs two degrees of freedom, as in James and Stein's rule."""
    variances: Floats = (
        prior.mixture.variances if prior.fold_variances is None else prior.fold_variances
    )
    return 2.0 * len(np.unique(variances))
