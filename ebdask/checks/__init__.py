"""Assess: how much shrinkage helped, what looks wrong, and which rows to act on."""
