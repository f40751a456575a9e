"""The passes over a table, in order: each maps the pure steps over partitions."""
