"""Covariance, knot intervals, the knot test and resampling, on arrays."""
