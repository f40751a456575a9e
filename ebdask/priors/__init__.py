"""Summarise and solve: the distribution of effects about their prior means."""
