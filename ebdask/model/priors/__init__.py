"""Priors: the distribution of effects about their prior means."""
