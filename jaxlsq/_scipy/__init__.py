"""`curve_fit`, and models written with NumPy."""
