"""Formats other than Parquet that state their columns' types."""
