"""General constraints: the outer loop and the merit functions that it minimises."""
