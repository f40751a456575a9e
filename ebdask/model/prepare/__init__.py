"""Prepare: Arrow partitions become checked NumPy rows, each with a status and a fold."""
