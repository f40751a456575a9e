"""Accuracy, coverage and speed, each measured beside its peers by one command."""
