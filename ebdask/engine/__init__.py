"""The Dask layer: map pure functions over partitions, and tree-reduce their summaries."""
