"""The methods, the one descent, and the examination of the points where it stops."""
