"""Text cells become numbers, dates and levels, by one decision for the whole input."""
