"""The iteration loop, its stages and stopping tests, and what it returns."""
