"""The sparse direct solver: the pattern of J, its factor on the host, and the steps."""
