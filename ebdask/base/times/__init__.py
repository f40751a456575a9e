"""Dates and periods in text, and any time as a number."""
