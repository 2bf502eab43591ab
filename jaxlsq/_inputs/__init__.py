"""Reading and checking the arguments of a call."""
