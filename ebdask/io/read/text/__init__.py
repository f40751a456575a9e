"""Formats without a schema: each reader cuts its files into blocks of text cells."""
