"""The user's call as a flat problem, and local models of it."""
