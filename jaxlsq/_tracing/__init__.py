"""The form of a traced program, and every analysis of it."""
