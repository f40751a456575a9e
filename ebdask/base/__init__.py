"""What every layer shares: errors, records of arrays, the keys of `run.json`, and logging."""
