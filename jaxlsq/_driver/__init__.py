"""A whole solve, with or without constraints, and its derivative."""
