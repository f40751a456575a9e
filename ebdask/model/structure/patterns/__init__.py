"""An id's effects in all metrics, as a mixture of covariance patterns (after Urbut et al., 2019).

`cells.py` lays the rows out by metric and id, and `solver.py` updates them under one pattern.
`learn.py` finds patterns, and `weights.py` chooses among them. `structure.py` gives each row the
prior that its id's other metrics imply.
"""
