"""Rows that measure one unit: a test over its segments, or a school over the years.

`process.py` models their departures from the prior means as a level, a drift and a term of their
own, after each period's common shock (`periods.py`). `pooling.py` gives each row the mean and the
variance that its unit's other rows imply. `calibration.py` fits the usual prior about that mean.
"""
