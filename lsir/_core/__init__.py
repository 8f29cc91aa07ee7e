"""The estimator on plain arrays. Depends on NumPy and SciPy alone."""
