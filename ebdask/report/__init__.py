"""A run for people to read: a few lines of text, figures, and a page."""
