"""Parquet files: their footers, how they are cut into partitions, and reading those."""
