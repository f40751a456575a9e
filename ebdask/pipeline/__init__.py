"""The passes over a table, in order: open, scan, sample, learn, observe, solve, apply, summarise.

Start reading at `jobs.py`. `observe` is in `apply.py`, since a fit and a scoring share both.
"""
