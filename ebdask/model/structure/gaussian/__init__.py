"""Rows that belong together: an experiment's arms and metrics. Other tables never come here.

Each metric keeps its own prior. The other rows of an experiment only show part of a row's noise,
which is taken out of its estimate before that prior is applied.
"""
