"""The search for the best minimum, where the user has no start."""
