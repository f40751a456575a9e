"""The passes over a table with arms or metrics. Start reading at `fit.py`."""
