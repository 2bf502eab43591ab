"""Linear algebra that knows nothing of fitting."""
