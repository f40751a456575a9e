"""Arrow tables in memory, with no Dask and no files."""
