"""Empirical Bayes shrinkage with covariates, for millions of noisy experiments."""
