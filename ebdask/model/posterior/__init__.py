"""Shrink: each row's posterior, and the output columns that describe it."""
