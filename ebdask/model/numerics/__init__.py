"""Numerics that learners, priors and checks share."""
