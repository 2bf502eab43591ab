"""Covariances and quantiles."""
