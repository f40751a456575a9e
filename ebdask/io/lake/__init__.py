"""Scheduled refreshes: versioned runs in a lake folder, published in one step."""
