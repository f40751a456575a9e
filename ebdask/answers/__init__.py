"""What is asked of a finished run: which rows to act on, their total, and what has changed."""
