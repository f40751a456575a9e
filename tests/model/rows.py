"""Rows and samples for the pure statistics, without a table or a job."""

import numpy as np

from ebdask.model.noise import noise_of
from ebdask.model.priors.sample import PriorSetting, ResidualSample
from ebdask.model.priors.variance import InSampleFit, ResidualSummary, VarianceEstimator
from ebdask.model.rows import Observed, Rows

FOLDS = 2


def observed(estimate, dispersion, mean=0.0, family="gaussian", status=0):
    """For a binomial rate, the dispersion is 1/trials. Rows take the folds in turn."""
    columns = np.broadcast_arrays(np.atleast_1d(estimate), dispersion, mean, status)
    estimate, dispersion, mean, status = (np.array(column, float) for column in columns)
    fold = np.arange(len(estimate)) % FOLDS
    return Observed(estimate, dispersion, [], status.astype(int), noise_of(family), fold, mean)


def sample_of(rows, x=None):
    """With at most one covariate."""
    none = np.empty((0, len(rows)), np.int32)
    numbers = (none if x is None else x[None]).astype(np.float32)
    measured = rows.estimate, rows.dispersion, [], rows.status, rows.noise
    inner_part = np.arange(len(rows)) // FOLDS % 10
    covariates = Rows(*measured, rows.fold, inner_part, numbers, none, none, None, None)
    return ResidualSample.of(covariates, rows.prior_mean, PriorSetting((), FOLDS, "sure"))


def estimator_of(rows, in_sample=None):
    summary = ResidualSummary.of(rows.residual, rows.noise_variance, rows.fold)
    return VarianceEstimator(summary, FOLDS, in_sample or InSampleFit())


def noisy(effects, seed=0, mean=0.0):
    """Estimates of `mean + effects`, with σ from 0.7 to 1.4."""
    random = np.random.default_rng([seed, 1])
    se = np.exp(random.uniform(-0.35, 0.35, len(effects)))
    return observed(random.normal(mean + effects, se), se**2, mean)
