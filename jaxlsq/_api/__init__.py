"""The entry points: the functions that a user calls."""
