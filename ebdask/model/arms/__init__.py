"""An arm's estimate becomes its lift over its control, before anything is fitted."""
