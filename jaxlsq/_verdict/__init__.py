"""Whether a point is an answer, for every method and every linear solver."""
